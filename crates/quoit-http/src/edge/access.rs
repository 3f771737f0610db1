//! Who may do what.
//!
//! Each route names its [`Right`] in `routes.rs`, and each JSON-RPC method in
//! `scalaris/methods.rs`. A list of operations needs [`Right::Read`], and asks for
//! [`Right::Write`] before it runs if it would write.

use crate::error::{Code, Result};

/// Each right includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Right {
    /// For what tells nothing about the data.
    None,
    Read,
    Write,
    Admin,
}

/// The sender of a request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller(Right);

impl Caller {
    /// On a node without credentials, whoever can connect may do anything.
    pub(crate) const UNRESTRICTED: Self = Self(Right::Admin);

    pub(crate) fn require(self, right: Right) -> Result<()> {
        if self.0 >= right {
            return Ok(());
        }
        Err(Code::Forbidden.because(format!("this needs the right {right:?}").to_lowercase()))
    }
}
