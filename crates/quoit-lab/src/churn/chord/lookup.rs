//! An iterative Chord lookup: the node that wants to know does all the asking.
//!
//! It asks ever closer nodes until one finds the key between itself and its successor. That
//! successor is the answer, and is not asked. If a node is silent, the lookup goes back to the one
//! that named it for another.

use quoit_core::Time;
use quoit_overlay::{LookupEffort, LookupId};

use super::node::Peer;

/// What the answer is for.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Caller(LookupId),
    Join,
    Finger(usize),
    /// The entry of the successor list that follows this one.
    SuccessorOf(Peer),
}

/// One node's answer to one step.
#[derive(Clone, Copy)]
pub(super) enum Hint {
    Owner(Peer),
    Closer(Peer),
    Nobody,
}

pub(super) struct Lookup {
    pub(super) purpose: Purpose,
    pub(super) key: u64,
    pub(super) deadline: Time,
    /// The asker, the nodes that led on from it, and last the one to ask.
    trail: Vec<Peer>,
    /// The nodes that were silent or could not help.
    pub(super) avoid: Vec<Peer>,
    contacted: u64,
    timeouts: u64,
}

impl Lookup {
    pub(super) fn new(asker: Peer, purpose: Purpose, key: u64, deadline: Time) -> Self {
        let (trail, avoid) = (vec![asker], Vec::new());
        Self { purpose, key, deadline, trail, avoid, contacted: 0, timeouts: 0 }
    }

    /// Whom to ask. `None` once even the asker knows of nobody.
    pub(super) fn next(&self) -> Option<Peer> {
        self.trail.last().copied()
    }

    /// Takes the last node's hint, and returns the owner if that is known now.
    pub(super) fn follow(&mut self, hint: Hint) -> Option<Peer> {
        match hint {
            Hint::Owner(owner) => return Some(owner),
            // Only nodes with no successor point backwards, and two may point at each other.
            Hint::Closer(peer) if self.trail.contains(&peer) => self.avoid.push(peer),
            Hint::Closer(peer) => {
                self.trail.push(peer);
                self.contacted += 1;
            }
            Hint::Nobody => self.avoid.extend(self.trail.pop()),
        }
        None
    }

    pub(super) fn time_out(&mut self) {
        self.timeouts += 1;
        self.follow(Hint::Nobody);
    }

    pub(super) fn add_effort_to(&self, total: &mut LookupEffort) {
        total.contacted += self.contacted;
        total.timeouts += self.timeouts;
    }

    /// The nodes after the asker, with the owner last, as Quoit's overlay counts them.
    pub(super) fn path_to(&self, owner: Peer) -> Vec<Peer> {
        let mut path = self.trail.clone();
        path.push(owner);
        path.dedup();
        path.split_off(1)
    }
}
