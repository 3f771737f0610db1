//! Who owned the positions that a node keeps asking about.
//!
//! A range asks for the owners of its start for as long as it lives, and they seldom change. Asking
//! the last owner first takes one request in place of a walk. It is only a first guess: the lookup
//! still ends on the owner's own word.

use std::collections::BTreeMap;

use quoit_core::Position;

use crate::order::Record;

/// Past this many, all are forgotten, which costs one walk for each that was still in use.
const MOST_POSITIONS: usize = 1024;

#[derive(Default)]
pub(crate) struct LastOwners(BTreeMap<Position, Record>);

impl LastOwners {
    pub(crate) fn get(&self, position: &Position) -> Option<&Record> {
        self.0.get(position)
    }

    pub(crate) fn set(&mut self, position: &Position, owner: Option<&Record>) {
        let Some(owner) = owner else { return drop(self.0.remove(position)) };
        if self.0.len() >= MOST_POSITIONS && !self.0.contains_key(position) {
            self.0.clear();
        }
        self.0.insert(position.clone(), owner.clone());
    }
}
