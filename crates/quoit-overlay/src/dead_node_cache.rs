//! A few of the dead, called in turn in case they were only cut off.
//!
//! The paper's cache is a queue. In a long partition, ordinary deaths on a node's own side push
//! the other side out of such a queue, and the halves never meet again. This cache spreads its
//! entries over all ages instead: it drops the entry that leaves the smallest gap between ages,
//! so a death from a day ago outlasts any number from the last hour.

use std::time::Duration;

use quoit_core::{NodeId, Time};

use crate::Config;
use crate::order::Record;

/// Calls slow down once the latest death is this many base intervals old.
const PATIENCE: u32 = 64;

/// Calls slow down by no more than this factor, since a long partition waits for one to heal.
const SLOWEST: u32 = 4;

struct Entry {
    peer: Record,
    died: Time,
    called: Time,
}

pub(crate) struct DeadNodeCache {
    capacity: usize,
    base: Duration,
    longest: Duration,
    /// Oldest first.
    entries: Vec<Entry>,
    next: Time,
}

impl DeadNodeCache {
    pub(crate) fn new(config: &Config) -> Self {
        let base = config.dead_node_interval;
        let longest = if config.adaptive { base * SLOWEST } else { base };
        let capacity = config.dead_node_cache;
        Self { capacity, base, longest, entries: Vec::new(), next: Time::NEVER }
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = &Record> {
        self.entries.iter().map(|entry| &entry.peer)
    }

    pub(crate) fn insert(&mut self, now: Time, peer: Record) {
        if let Some(held) = self.entries.iter_mut().find(|entry| entry.peer.id() == peer.id()) {
            if held.peer.version < peer.version {
                held.peer = peer;
            }
            return;
        }
        self.entries.push(Entry { peer, died: now, called: now });
        if self.entries.len() > self.capacity {
            self.entries.remove(self.most_redundant(now));
        }
        self.next = self.next.min(now + self.base);
    }

    /// Whether the node was in the cache.
    pub(crate) fn remove(&mut self, id: NodeId) -> bool {
        let before = self.entries.len();
        self.entries.retain(|entry| entry.peer.id() != id);
        self.entries.len() < before
    }

    /// The node to call now, if a call is due.
    pub(crate) fn poll(&mut self, now: Time) -> Option<Record> {
        if now < self.next {
            return None;
        }
        self.next = if self.entries.is_empty() { Time::NEVER } else { now + self.interval(now) };
        let entry = self.entries.iter_mut().min_by_key(|entry| entry.called)?;
        entry.called = now;
        Some(entry.peer.clone())
    }

    pub(crate) fn interval(&self, now: Time) -> Duration {
        let quiet = self.entries.last().map_or(Duration::ZERO, |entry| now.since(entry.died));
        (quiet / PATIENCE).clamp(self.base, self.longest)
    }

    pub(crate) fn wake_at(&self) -> Time {
        self.next
    }

    /// The entry whose loss leaves the smallest gap in ages, measured as a ratio. That is never
    /// the oldest or the newest, unless there are no others.
    fn most_redundant(&self, now: Time) -> usize {
        let age = |at: usize| (now.since(self.entries[at].died) + self.base).as_secs_f64();
        let gap = |at: usize| age(at - 1) / age(at + 1);
        (1..self.entries.len() - 1).min_by(|&a, &b| gap(a).total_cmp(&gap(b))).unwrap_or(0)
    }
}
