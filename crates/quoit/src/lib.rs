//! A replicated, transactional key/value store with pub/sub that a Rust service embeds.
//!
//! A [`Client`] reads and writes keys, which are text in byte order, and values, which are serde
//! types or bytes. Every call is strictly serializable, and every failure says whether the call
//! may have taken effect: see [`ErrorKind`].
//!
//! The library needs a tokio runtime with I/O and timers. It logs through `tracing`, installs no
//! subscriber and prints nothing.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this crate does I/O")]

mod call;
mod client;
mod error;
#[doc(hidden)]
pub mod internal;
mod net;

pub use client::{Client, Page, Scan, Tx, Value};
pub use error::{Error, ErrorKind, Result};

/// Locks `mutex`. No lock here is held across code that may panic half way through a change.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Lets the other tasks that are ready run first, so that what they send joins the same batch.
///
/// Tokio runs a task next after the one that woke it, which alone would make every batch one long.
async fn gather() {
    tokio::task::yield_now().await;
}
