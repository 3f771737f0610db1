//! What Quoit's own HTTP server and command line need beyond the public API.
//!
//! Nothing here is stable: it may change in any release.

use std::sync::Arc;
use std::time::Duration;

use quoit_core::Space;
use quoit_txn::{Failure, Port, Transaction};

pub use crate::call::{Call, Reply};
use crate::{Client, Error, Scan, Value};

/// Sends one raw call. A failure is the transport's: [`Failure::Unreachable`],
/// [`Failure::Unavailable`], [`Failure::Unknown`] or [`Failure::Invalid`].
pub async fn call(client: &Client, call: Call) -> Result<Reply, Failure> {
    client.door.send(call).await
}

/// The client's way to a transaction manager, for raw requests and versions.
pub fn port(client: &Client) -> Arc<dyn Port> {
    client.door.clone()
}

/// A raw transaction, which the caller commits and retries.
pub fn transaction(client: &Client) -> Transaction {
    Transaction::new(port(client))
}

/// How long each of the client's requests may take.
pub fn timeout(client: &Client) -> Duration {
    client.door.timeout
}

/// A client whose keys lie in `space`, where those of any other lie in [`Space::User`].
pub fn in_space(client: &Client, space: Space) -> Client {
    Client { space, ..client.clone() }
}

/// Ends each page of `scan` early once it holds `bytes` of keys and values.
pub fn limit_bytes(scan: Scan, bytes: usize) -> Scan {
    Scan { byte_limit: bytes, ..scan }
}

/// The public form of a failure.
pub fn error(failure: Failure) -> Error {
    Error::of(failure)
}

/// The public form of a value.
pub fn value(value: quoit_core::Value) -> Value {
    Value(value)
}
