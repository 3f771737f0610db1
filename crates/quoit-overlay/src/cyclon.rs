//! Cyclon: a small cache of nodes that stays a random sample of the whole ring.
//!
//! In each round a node takes the oldest entry out of its cache and swaps a few entries with that
//! node, giving a fresh record of itself among them. Only a live node makes fresh records, so the
//! dead and the moved grow old and drop out.

use quoit_core::{NodeId, Random};
use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};

use crate::order::Record;

/// Enough that the caches still connect the survivors when most nodes die.
const CACHE_SIZE: usize = 12;

/// The entries swapped in one shuffle.
pub(crate) const SHUFFLE_LENGTH: usize = 5;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Aged {
    pub(crate) peer: Record,
    /// The rounds since the node itself gave out this record.
    pub(crate) age: u32,
}

pub(crate) struct Cyclon {
    me: NodeId,
    cache: Vec<Aged>,
    /// What the last shuffle gave away, and so may overwrite.
    given: Vec<NodeId>,
}

impl Cyclon {
    pub(crate) fn new(me: NodeId) -> Self {
        Self { me, cache: Vec::new(), given: Vec::new() }
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = &Record> {
        self.cache.iter().map(|entry| &entry.peer)
    }

    pub(crate) fn sample(&self, count: usize, random: &mut Random) -> Vec<Record> {
        self.cache.sample(random, count).map(|entry| entry.peer.clone()).collect()
    }

    /// Takes a newer record of a cached node, or a new node if there is room.
    pub(crate) fn insert(&mut self, peer: &Record) {
        match self.cache.iter().position(|entry| entry.peer.id() == peer.id()) {
            Some(at) if self.cache[at].peer.version < peer.version => {
                self.cache[at].peer = peer.clone();
            }
            None if self.cache.len() < CACHE_SIZE => {
                self.cache.push(Aged { peer: peer.clone(), age: 0 });
            }
            _ => {}
        }
    }

    pub(crate) fn remove(&mut self, id: NodeId) {
        self.cache.retain(|entry| entry.peer.id() != id);
    }

    /// Starts a round: the partner, and the entries for it. The sender's record goes with them.
    pub(crate) fn shuffle(&mut self, random: &mut Random) -> Option<(Record, Vec<Aged>)> {
        for entry in &mut self.cache {
            entry.age = entry.age.saturating_add(1);
        }
        let oldest = (0..self.cache.len()).max_by_key(|&at| self.cache[at].age)?;
        let partner = self.cache.swap_remove(oldest).peer;
        let entries: Vec<_> = self.cache.sample(random, SHUFFLE_LENGTH - 1).cloned().collect();
        self.given = ids(&entries);
        Some((partner, entries))
    }

    /// Takes a partner's entries, and returns those given in exchange.
    pub(crate) fn answer(
        &mut self,
        sender: &Record,
        mut entries: Vec<Aged>,
        random: &mut Random,
    ) -> Vec<Aged> {
        let reply: Vec<_> = self.cache.sample(random, SHUFFLE_LENGTH).cloned().collect();
        entries.insert(0, Aged { peer: sender.clone(), age: 0 });
        self.merge(entries, ids(&reply));
        reply
    }

    /// Ends the round that [`Cyclon::shuffle`] started.
    pub(crate) fn finish(&mut self, entries: Vec<Aged>) {
        let given = std::mem::take(&mut self.given);
        self.merge(entries, given);
    }

    fn merge(&mut self, entries: Vec<Aged>, mut given: Vec<NodeId>) {
        for entry in entries.into_iter().filter(|entry| entry.peer.id() != self.me) {
            let find = |id| self.cache.iter().position(|held| held.peer.id() == id);
            if let Some(at) = find(entry.peer.id()) {
                if self.cache[at].peer.version < entry.peer.version {
                    self.cache[at] = entry;
                }
            } else if self.cache.len() < CACHE_SIZE {
                self.cache.push(entry);
            } else if let Some(at) = std::iter::from_fn(|| given.pop()).find_map(find) {
                self.cache[at] = entry;
            }
        }
    }
}

fn ids(entries: &[Aged]) -> Vec<NodeId> {
    entries.iter().map(|entry| entry.peer.id()).collect()
}
