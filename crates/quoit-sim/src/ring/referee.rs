//! Knows who really owns each position, and judges lookups by that.

use std::collections::BTreeMap;

use quoit_core::{NodeId, Owner, Peer, Position, Time};
use quoit_overlay::LookupId;

/// A lookup that has ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LookupResult {
    /// As returned by [`Ring::lookup`](super::Ring::lookup).
    pub id: LookupId,
    /// The node that asked.
    pub origin: usize,
    /// When it asked.
    pub started: Time,
    /// When it had its answer.
    pub finished: Time,
    /// The answer.
    pub owner: Option<Owner>,
    /// Whether that node was the live owner at some moment while the lookup ran. Cuts are ignored.
    pub correct: bool,
}

struct Running {
    origin: usize,
    target: Position,
    started: Time,
    /// Every node that has owned the target since then.
    owners: Vec<NodeId>,
}

/// The true ring, and the lookups under way in it.
#[derive(Default)]
pub struct Referee {
    live: BTreeMap<(Position, NodeId), usize>,
    running: BTreeMap<LookupId, Running>,
    started: u64,
    results: Vec<LookupResult>,
}

impl Referee {
    /// In ring order.
    pub fn live(&self) -> impl Iterator<Item = usize> {
        self.live.values().copied()
    }

    /// The last live node at or before `target`.
    pub fn owner_of(&self, target: &Position) -> Option<(NodeId, usize)> {
        let before = self.live.range(..=(target.clone(), NodeId(u64::MAX))).next_back();
        before.or(self.live.last_key_value()).map(|((_, id), &node)| (*id, node))
    }

    /// Takes a node from where it stood, if anywhere, to where it now stands, if anywhere.
    pub fn update(&mut self, node: usize, before: Option<&Peer>, after: Option<&Peer>) {
        if let Some(peer) = before {
            self.live.remove(&(peer.position.clone(), peer.id()));
        }
        let mut running = std::mem::take(&mut self.running);
        match after {
            Some(peer) => _ = self.live.insert((peer.position.clone(), peer.id()), node),
            None => running.retain(|_, lookup| lookup.origin != node),
        }
        for lookup in running.values_mut() {
            let owner = self.owner_of(&lookup.target).map(|(id, _)| id);
            let new = owner.filter(|id| !lookup.owners.contains(id));
            lookup.owners.extend(new);
        }
        self.running = running;
    }

    /// Names a lookup that begins now.
    pub fn start(&mut self, now: Time, origin: usize, target: Position) -> LookupId {
        self.started += 1;
        let id = LookupId(self.started);
        let owners = self.owner_of(&target).map(|(id, _)| id).into_iter().collect();
        self.running.insert(id, Running { origin, target, started: now, owners });
        id
    }

    /// The lookups that have ended since the last call.
    pub fn take_results(&mut self) -> Vec<LookupResult> {
        std::mem::take(&mut self.results)
    }

    /// Judges a lookup, unless its node has been down since it began.
    pub fn finish(&mut self, finished: Time, id: LookupId, owner: Option<Owner>) {
        let Some(Running { origin, started, owners, .. }) = self.running.remove(&id) else {
            return;
        };
        let correct = owner.as_ref().is_some_and(|owner| owners.contains(&owner.peer.id()));
        self.results.push(LookupResult { id, origin, started, finished, owner, correct });
    }
}
