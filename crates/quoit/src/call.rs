//! What a client asks of a node.

use quoit_txn::{Failure, Request, Response};
use serde::{Deserialize, Serialize};

/// One request to a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    /// For the transaction manager.
    Txn(Request),
}

/// The answer to a [`Call`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// From the transaction manager.
    Txn(Result<Response, Failure>),
}

/// Whether doing `call` twice, or in part, changes nothing.
pub(crate) fn is_repeatable(call: &Call) -> bool {
    match call {
        Call::Txn(Request::Commit { ops, .. }) => ops.is_empty(),
        Call::Txn(_) => true,
    }
}
