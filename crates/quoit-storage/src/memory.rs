//! The engine that keeps nothing across starts.

use bytes::Bytes;
use quoit_core::storage::{Batch, BatchId, StorageFault, Store, Table, View, Visit};
use quoit_core::{Direction, Span};

use crate::fault::FirstFault;
use crate::tables::PerTable;
use crate::tree::Tree;

/// Tables in memory. Snapshots and clones take constant time.
#[derive(Default)]
pub struct MemoryStore {
    tables: PerTable<Tree<Bytes>>,
    fault: FirstFault,
}

impl MemoryStore {
    /// Empty tables.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes the writes of another store's batch.
    pub fn apply(&mut self, batch: &Batch) {
        for write in &batch.writes {
            match &write.value {
                Some(value) => self.put(write.table, write.key.clone(), value.clone()),
                None => self.delete(write.table, write.key.clone()),
            }
        }
    }

    /// A copy of the tables that reports to `fault`.
    pub(crate) fn copy(&self, fault: FirstFault) -> Self {
        Self { tables: self.tables.clone(), fault }
    }
}

/// A clone is a store of its own: it starts with the same entries and no fault.
impl Clone for MemoryStore {
    fn clone(&self) -> Self {
        self.copy(FirstFault::default())
    }
}

impl View for MemoryStore {
    fn get(&self, table: Table, key: &[u8]) -> Option<Bytes> {
        self.tables[table].get(key).cloned()
    }

    fn scan(&self, table: Table, span: &Span, direction: Direction, visit: Visit<'_>) {
        let mut entries = self.tables[table].range(span, direction);
        let _ = entries.try_for_each(|(key, value)| visit(key, value));
    }

    fn report(&self, fault: StorageFault) {
        self.fault.report(fault);
    }
}

impl Store for MemoryStore {
    fn put(&mut self, table: Table, key: Bytes, value: Bytes) {
        self.tables[table].set(key, |_| value);
    }

    fn delete(&mut self, table: Table, key: Bytes) {
        self.tables[table].remove_if(&key, |_| true);
    }

    fn snapshot(&self) -> Box<dyn View> {
        Box::new(self.copy(self.fault.clone()))
    }

    fn is_durable(&self) -> bool {
        false
    }

    fn take_batch(&mut self) -> Option<Batch> {
        None
    }

    fn synced(&mut self, _: BatchId) {}

    fn unsynced_bytes(&self) -> usize {
        0
    }

    fn fault(&self) -> Option<StorageFault> {
        self.fault.get()
    }
}
