//! "Persist, then send", as a type.

use std::collections::VecDeque;

use crate::storage::BatchId;

/// Holds messages until every write made before them is on disk.
///
/// The only way out is [`SyncGate::release`], so a held message cannot leave early.
#[derive(Debug)]
pub struct SyncGate<T> {
    unsealed: Vec<T>,
    sealed: VecDeque<(BatchId, T)>,
    written: BatchId,
    synced: BatchId,
}

impl<T> Default for SyncGate<T> {
    fn default() -> Self {
        let none = BatchId::default();
        Self { unsealed: Vec::new(), sealed: VecDeque::new(), written: none, synced: none }
    }
}

impl<T> SyncGate<T> {
    /// Holds `message` behind the writes made so far, and any more before the next seal.
    pub fn hold(&mut self, message: T) {
        self.unsealed.push(message);
    }

    /// Whether a message waits for writes that have not been handed to the disk.
    pub fn wants_seal(&self) -> bool {
        !self.unsealed.is_empty()
    }

    /// Ends a round of writes. `batch` is `None` if the round left nothing to sync.
    pub fn seal(&mut self, batch: Option<BatchId>) {
        self.written = batch.unwrap_or(self.written);
        let written = self.written;
        self.sealed.extend(self.unsealed.drain(..).map(|message| (written, message)));
    }

    /// Notes that every batch up to `batch` is on disk.
    pub fn synced(&mut self, batch: BatchId) {
        self.synced = self.synced.max(batch);
    }

    /// The oldest message whose writes are on disk.
    pub fn release(&mut self) -> Option<T> {
        self.sealed.pop_front_if(|(batch, _)| *batch <= self.synced).map(|(_, message)| message)
    }

    /// The number of batches that the disk has yet to sync.
    pub fn backlog(&self) -> u64 {
        self.written.0.saturating_sub(self.synced.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_without_writes_of_its_own_still_waits_for_earlier_ones() {
        let mut gate = SyncGate::default();
        gate.hold("promise");
        assert_eq!(gate.release(), None);
        gate.seal(Some(BatchId(1)));
        gate.hold("repeated promise");
        gate.seal(None);
        gate.hold("accepted");
        gate.seal(Some(BatchId(2)));
        assert_eq!(gate.release(), None);

        gate.synced(BatchId(1));
        assert_eq!([gate.release(), gate.release()], [Some("promise"), Some("repeated promise")]);
        assert_eq!(gate.release(), None);
    }
}
