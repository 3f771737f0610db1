//! The Chord# routing table.
//!
//! Finger 0 is the successor, and finger `i` is finger `i - 1` of finger `i - 1`. So finger `i`
//! is `2^i` *nodes* away, wherever those nodes stand, and a lookup takes at most `log2 n` hops
//! however skewed the keys. The table ends where the next finger would pass the node itself.
//!
//! The lowest levels are read from the successor list. A pass refreshes the others from the bottom
//! up, with one request each.

use quoit_core::NodeId;

use crate::order::{Record, between};
use crate::tman::View;

/// Enough for four billion nodes.
const MAX_LEVELS: usize = 32;

#[derive(Default)]
pub(crate) struct Fingers {
    /// A level is empty from its node's death until the next pass.
    levels: Vec<Option<Record>>,
    /// The level whose node the current pass is waiting for.
    asking: Option<usize>,
    changed: bool,
}

impl Fingers {
    pub(crate) fn peers(&self) -> impl Iterator<Item = &Record> {
        self.levels.iter().flatten()
    }

    pub(crate) fn get(&self, level: u8) -> Option<&Record> {
        self.levels.get(usize::from(level))?.as_ref()
    }

    /// Whether any finger has changed since the last call.
    pub(crate) fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Copies the levels that lie within the successor list.
    pub(crate) fn follow(&mut self, view: &View) {
        let near = view.successors().enumerate().filter(|(at, _)| (at + 1).is_power_of_two());
        for (level, (_, peer)) in near.enumerate() {
            self.set(level, peer);
        }
        if !view.fills_successors() {
            self.levels.truncate(near_levels(view));
        }
    }

    /// Starts a pass: whom to ask, and for which level.
    pub(crate) fn start(&mut self, view: &View) -> Option<(Record, u8)> {
        self.ask_from(near_levels(view).checked_sub(1)?)
    }

    /// Takes `sender`'s finger at `level`, and returns the pass's next request.
    pub(crate) fn reply(
        &mut self,
        me: &Record,
        sender: &Record,
        level: u8,
        finger: Option<&Record>,
    ) -> Option<(Record, u8)> {
        let expected = self.get(level).is_some_and(|peer| peer.id() == sender.id());
        let level = usize::from(level);
        if !expected || self.asking != Some(level) {
            return None;
        }
        match finger {
            Some(finger) if finger.id() != me.id() && between(sender, finger, me) => {
                self.set(level + 1, finger);
            }
            Some(_) => self.levels.truncate(level + 1),
            // The sender's table is still growing, so ours is not final either.
            None => self.changed = true,
        }
        self.ask_from(level + 1)
    }

    /// Drops a node. If the pass was waiting for it, returns the next request.
    pub(crate) fn remove(&mut self, id: NodeId) -> Option<(Record, u8)> {
        for slot in &mut self.levels {
            self.changed |= slot.take_if(|peer| peer.id() == id).is_some();
        }
        let stalled = self.asking.filter(|&at| self.levels.get(at).is_none_or(Option::is_none))?;
        self.ask_from(stalled)
    }

    /// Takes a newer record. A node that has moved is no longer the right distance away.
    pub(crate) fn update(&mut self, peer: &Record) {
        for slot in &mut self.levels {
            let stale = slot.take_if(|held| held.id() == peer.id() && held.version < peer.version);
            match stale {
                Some(held) if held.position == peer.position => *slot = Some(peer.clone()),
                Some(_) => self.changed = true,
                None => {}
            }
        }
    }

    fn ask_from(&mut self, lowest: usize) -> Option<(Record, u8)> {
        let end = self.levels.len().min(MAX_LEVELS - 1);
        self.asking = (lowest..end).find(|&level| self.levels[level].is_some());
        let level = self.asking?;
        Some((self.levels[level].clone()?, level as u8))
    }

    fn set(&mut self, level: usize, peer: &Record) {
        if self.levels.len() <= level {
            self.levels.resize(level + 1, None);
        }
        let slot = &mut self.levels[level];
        if slot.as_ref().is_none_or(|held| held.id() != peer.id() || held.version < peer.version) {
            *slot = Some(peer.clone());
            self.changed = true;
        }
    }
}

fn near_levels(view: &View) -> usize {
    view.successors().count().checked_ilog2().map_or(0, |top| top as usize + 1)
}
