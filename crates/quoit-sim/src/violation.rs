//! What a check reports.

use serde::Serialize;

/// A promise that the store has broken.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{rule}: {detail}")]
pub struct Violation {
    /// The check that noticed.
    pub rule: &'static str,
    /// What it found.
    pub detail: String,
}

impl Violation {
    /// A breach of `rule`.
    pub fn new(rule: &'static str, detail: impl Into<String>) -> Self {
        Self { rule, detail: detail.into() }
    }
}
