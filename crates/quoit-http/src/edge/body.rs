//! Request bodies, and the memory that requests and answers may hold.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use quoit_core::limits::Limit;
use tokio::time::{Instant, timeout_at};

use crate::error::{Code, Result};

/// What any request may hold without asking, so that large ones cannot starve small ones. The
/// limit on connections bounds the sum.
const FREE_BYTES: usize = 16 << 10;

/// The most that one request may read from the store.
const READ_BYTES: usize = 16 << 20;

/// A body earns a second more for each so many bytes of it that have come.
const SLOWEST_BYTES_PER_SECOND: f64 = 32.0 * 1024.0;

/// Marks the answer to a request whose body was read to its end.
#[derive(Clone, Copy)]
pub(crate) struct WasRead;

/// What a route takes as its body.
#[derive(Clone, Copy)]
pub(crate) enum BodyLimit {
    /// One value or message.
    Value,
    /// Anything else.
    Request,
}

impl BodyLimit {
    fn check(self, bytes: u64) -> Result<()> {
        let bytes = usize::try_from(bytes).unwrap_or(usize::MAX);
        let (what, limit) = match self {
            Self::Value => ("value", Limit::ValueBytes.max()),
            Self::Request => ("body", 8 << 20),
        };
        if bytes <= limit {
            return Ok(());
        }
        let mib = limit >> 20;
        Err(Code::TooLarge.because(format!("the {what} has {bytes} bytes; the limit is {mib} MiB")))
    }

    /// Memory is charged as bytes come, so a length that is only claimed holds none.
    pub(crate) async fn read(
        self,
        mut body: Body,
        allowance: &Allowance,
        patience: Duration,
    ) -> Result<Bytes> {
        self.check(body.size_hint().lower())?;
        let (began, mut bytes) = (Instant::now(), Vec::new());
        loop {
            let earned = Duration::from_secs_f64(bytes.len() as f64 / SLOWEST_BYTES_PER_SECOND);
            let deadline = (began + earned).min(Instant::now()) + patience;
            let frame = timeout_at(deadline, body.frame()).await.map_err(|_| {
                let count = bytes.len();
                Code::TooSlow.because(format!("the body came too slowly, and has {count} bytes"))
            })?;
            let Some(frame) = frame else { return Ok(bytes.into_boxed_slice().into()) };
            let frame = frame
                .map_err(|cause| Code::BadRequest.because(format!("the body is cut: {cause}")))?;
            let part = frame.into_data().unwrap_or_default();
            self.check((bytes.len() + part.len()) as u64)?;
            allowance.charge(part.len())?;
            bytes.extend_from_slice(&part);
        }
    }
}

/// The bytes left for all requests of one server.
#[derive(Clone)]
pub(crate) struct Budget(Arc<AtomicUsize>);

impl Budget {
    pub(crate) fn new(bytes: usize) -> Self {
        Self(Arc::new(AtomicUsize::new(bytes)))
    }

    pub(crate) fn allowance(&self) -> Allowance {
        Allowance { budget: self.clone(), used: 0.into(), read: 0.into() }
    }
}

/// One request's part of the [`Budget`], given back when its answer has been written.
///
/// Only the request's own task changes it.
pub(crate) struct Allowance {
    budget: Budget,
    used: AtomicUsize,
    /// The part of `used` that was read from the store.
    read: AtomicUsize,
}

/// What a request that holds `used` bytes has taken from the budget.
fn taken(used: usize) -> usize {
    used.saturating_sub(FREE_BYTES)
}

impl Allowance {
    fn charge(&self, bytes: usize) -> Result<()> {
        let used = self.used.load(Relaxed);
        let wanted = taken(used + bytes) - taken(used);
        if self.budget.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(wanted)).is_err() {
            return Err(Code::Unavailable
                .because("the node's memory for large requests is in use; try again shortly"));
        }
        self.used.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// Counts `bytes` that were read from the store and will be kept. Call it before writing
    /// anything, since it may refuse.
    pub(crate) fn keep(&self, bytes: usize) -> Result<()> {
        if self.kept() + bytes > READ_BYTES {
            return Err(Code::TooLarge.because("the request reads past the limit of 16 MiB"));
        }
        self.charge(bytes)?;
        self.read.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// Counts afresh, for another try at a transaction whose earlier reads have been dropped.
    pub(crate) fn rewind(&self, to: usize) {
        let dropped = self.read.swap(to, Relaxed) - to;
        let used = self.used.fetch_sub(dropped, Relaxed);
        self.budget.0.fetch_add(taken(used) - taken(used - dropped), Relaxed);
    }

    /// The bytes [kept](Self::keep) so far.
    pub(crate) fn kept(&self) -> usize {
        self.read.load(Relaxed)
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        self.budget.0.fetch_add(taken(*self.used.get_mut()), Relaxed);
    }
}
