//! Reading a data folder, on the thread of the store's owner.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use lsm_tree::{SeqNo, Slice};
use quoit_core::storage::{StorageFault, Table, View, Visit};
use quoit_core::{Direction, Span};

use super::error::{Cause, contain};
use super::pinned::Pinned;
use crate::Backing;
use crate::fault::FirstFault;

/// fjall's limit, less the table's number.
const MAX_KEY_BYTES: usize = u16::MAX as usize - 1;

/// A key as fjall sees it. It is never empty, which fjall would refuse.
pub(super) fn stored_key(table: Table, key: &[u8]) -> Result<Slice, Cause> {
    if key.len() > MAX_KEY_BYTES {
        let problem = format!("a key is {} bytes; the limit is {MAX_KEY_BYTES}", key.len());
        return Err(Cause::Io(io::Error::other(problem)));
    }
    Ok(Slice::from([&[table as u8], key].concat()))
}

/// The tables after the writes numbered below `seqno`.
#[derive(Clone)]
pub(super) struct State {
    pub(super) pinned: Arc<Pinned>,
    pub(super) seqno: SeqNo,
}

/// What the threads that write share with those that read.
pub(super) struct Published {
    dir: PathBuf,
    /// `None` once the folder is closed. The lock is only ever held to copy or swap.
    state: Mutex<Option<State>>,
    pub(super) fault: FirstFault,
}

impl Published {
    pub(super) fn new(dir: PathBuf) -> Self {
        Self { dir, state: Mutex::default(), fault: FirstFault::default() }
    }

    fn lock(&self) -> MutexGuard<'_, Option<State>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn state(&self) -> Result<State, Cause> {
        self.lock().clone().ok_or_else(|| Cause::Io(io::Error::other("it was read after closing")))
    }

    pub(super) fn replace(&self, state: Option<State>) {
        // Dropping a state can delete files, so it must outlive the lock.
        let _old = std::mem::replace(&mut *self.lock(), state);
    }

    /// Runs `work`, and makes a fault of its failure.
    pub(super) fn attempt<T>(
        &self,
        work: impl FnOnce() -> Result<T, Cause>,
    ) -> Result<T, StorageFault> {
        contain(work).map_err(|cause| {
            let fault = StorageFault(format!("the data folder {:?} failed: {cause}", self.dir));
            self.fault.report(fault).clone()
        })
    }
}

/// The [`Backing`] of a [`DiskStore`](super::DiskStore).
pub struct DiskReader {
    published: Arc<Published>,
    /// Set in a snapshot.
    frozen: Option<State>,
}

impl DiskReader {
    pub(super) fn live(published: Arc<Published>) -> Self {
        Self { published, frozen: None }
    }

    fn read<T>(&self, read: impl FnOnce(State) -> Result<T, Cause>) -> Option<T> {
        let state = || self.frozen.clone().map_or_else(|| self.published.state(), Ok);
        self.published.attempt(|| read(state()?)).ok()
    }
}

impl View for DiskReader {
    fn get(&self, table: Table, key: &[u8]) -> Option<Bytes> {
        let value =
            self.read(|state| Ok(state.pinned.get(&stored_key(table, key)?, state.seqno)?));
        // A copy, because a slice would keep its whole block in memory outside the cache.
        value.flatten().map(|value| Bytes::copy_from_slice(&value))
    }

    fn scan(&self, table: Table, span: &Span, direction: Direction, visit: Visit<'_>) {
        if span.is_empty() {
            return;
        }
        let opened = self.read(|state| {
            let start = stored_key(table, span.start.as_bytes())?;
            let end = match &span.end {
                Some(end) => stored_key(table, end.as_bytes())?,
                None => Slice::from([table as u8 + 1]),
            };
            let entries = state.pinned.range(start..end, state.seqno);
            Ok((state, entries))
        });
        let Some((_pin, mut entries)) = opened else { return };
        let mut next = || match direction {
            Direction::Forward => Ok(entries.next().transpose()?),
            Direction::Backward => Ok(entries.next_back().transpose()?),
        };
        while let Ok(Some(entry)) = self.published.attempt(&mut next) {
            let key = Bytes::copy_from_slice(&entry.key.user_key[1..]);
            if visit(&key, &Bytes::copy_from_slice(&entry.value)).is_break() {
                return;
            }
        }
    }

    fn report(&self, fault: StorageFault) {
        self.published.fault.report(fault);
    }
}

impl Backing for DiskReader {
    fn snapshot(&self) -> Box<dyn View> {
        Box::new(Self { published: self.published.clone(), frozen: self.read(Ok) })
    }

    fn fault(&self) -> Option<StorageFault> {
        self.published.fault.get()
    }
}
