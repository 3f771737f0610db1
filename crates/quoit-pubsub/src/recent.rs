//! A bounded table of publishers.

use std::collections::BTreeMap;

use crate::ClientId;

/// Remembers at least the `MOST` publishers heard last, and at most twice as many.
pub(crate) struct Recent<T, const MOST: usize> {
    newer: BTreeMap<ClientId, T>,
    older: BTreeMap<ClientId, T>,
}

impl<T, const MOST: usize> Default for Recent<T, MOST> {
    fn default() -> Self {
        Self { newer: BTreeMap::new(), older: BTreeMap::new() }
    }
}

impl<T, const MOST: usize> Recent<T, MOST> {
    /// What is known of `publisher`, or else `first`.
    pub(crate) fn entry(&mut self, publisher: ClientId, first: T) -> &mut T {
        if self.newer.len() >= MOST {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer
            .entry(publisher)
            .or_insert_with(|| self.older.remove(&publisher).unwrap_or(first))
    }
}
