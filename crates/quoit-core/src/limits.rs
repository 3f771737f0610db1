//! The sizes a request may reach. They hold on every way in.

use serde::{Deserialize, Serialize};

/// The most bytes a key adds to its name: the space byte, and a topic's suffix.
pub const KEY_OVERHEAD: usize = 512;

/// The largest message between nodes, or between a client and a node. It leaves room for a full
/// transaction with its keys repeated as span ends and anchors.
pub const FRAME_BYTES: usize = 64 << 20;

/// The highest replication factor.
pub const MAX_REPLICAS: u8 = 7;

/// A quantity that users may not exceed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Limit {
    /// The bytes in a key or a topic's name.
    KeyBytes,
    /// The bytes in a value or a message.
    ValueBytes,
    /// The bytes of keys and values in one transaction.
    TransactionBytes,
    /// The keys and spans that one transaction reads or writes.
    TransactionKeys,
    /// The depth of arrays and objects in JSON.
    JsonNesting,
}

impl Limit {
    /// The most that is allowed.
    pub const fn max(self) -> usize {
        match self {
            Self::KeyBytes => 8 << 10,
            Self::ValueBytes => 1 << 20,
            Self::TransactionBytes => 8 << 20,
            Self::TransactionKeys => 10_000,
            Self::JsonNesting => 128,
        }
    }

    /// Refuses `actual` if it is past the limit.
    pub fn check(self, actual: usize) -> Result<(), LimitExceeded> {
        if actual <= self.max() { Ok(()) } else { Err(LimitExceeded { limit: self, actual }) }
    }

    fn describe(self, actual: usize) -> String {
        let (found, limit) = match self {
            Self::KeyBytes => (format!("the key is {actual} bytes"), "8 KiB"),
            Self::ValueBytes => (format!("the value is {actual} bytes"), "1 MiB"),
            Self::TransactionBytes => (format!("the transaction is {actual} bytes"), "8 MiB"),
            Self::TransactionKeys => (format!("the transaction has {actual} keys"), "10,000"),
            Self::JsonNesting => (format!("the JSON nests {actual} levels deep"), "128"),
        };
        format!("{found}; the limit is {limit}")
    }
}

/// Input that is too large.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}", limit.describe(*actual))]
pub struct LimitExceeded {
    /// Which limit.
    pub limit: Limit,
    /// What was found.
    pub actual: usize,
}
