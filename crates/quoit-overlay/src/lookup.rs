//! Finds the owner of a position.
//!
//! The node that wants to know does the walking. It asks the closest node it knows before the
//! target, which either says "mine" or names a few closer ones. A node that is silent is passed
//! over for the next best, and reported to the others so that they check it.
//!
//! Only the owner's own word ends a lookup. If the owner has just died, the lookup keeps asking
//! the node before it, which claims the position once its failure detector agrees.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quoit_core::{NodeId, Position, Time};
use serde::{Deserialize, Serialize};

use crate::order::{Prefix, Rank, Record, clockwise};

/// The nodes named in one answer: the best, and spares in case it is dead.
pub(crate) const NEXT_HOPS: usize = 4;

/// The most nodes reported in one request.
pub(crate) const MAX_SUSPECTS: usize = 16;

/// A lookup gives up after this long, which leaves a slow host time to report within 10 s.
const DEADLINE: Duration = Duration::from_millis(9500);

/// The nodes one lookup remembers; the farthest are dropped.
const MAX_HOPS_KNOWN: usize = 64;

/// The requests one lookup may send. A ring of any size needs far fewer.
const MAX_REQUESTS: u32 = 256;

/// Lookups past this many at once fail straight away.
const MAX_LOOKUPS: usize = 16_384;

/// The caller's name for a lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LookupId(pub u64);

/// What lookups have cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LookupEffort {
    /// The other nodes asked, each counted once in a lookup.
    pub contacted: u64,
    /// The waits that ended with no answer.
    pub timeouts: u64,
}

/// The overlay's name for a lookup. It starts at random, so answers do not cross a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Serial(pub(crate) u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Goal {
    Owner(Position),
    /// The asker's own predecessor.
    Place,
}

impl Goal {
    pub(crate) fn rank<'a>(&'a self, asker: &'a Record) -> Rank<'a> {
        match self {
            Self::Owner(position) => (Prefix::of(position), position, NodeId(u64::MAX)),
            Self::Place => asker.rank(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Mine,
    /// Closest first. Empty means "nobody that I can vouch for; ask again".
    Closer(Vec<Record>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Fresh,
    /// Asked, with no answer so far.
    Silent,
    Answered(Time),
}

struct Hop {
    peer: Record,
    state: State,
    /// Somebody holds an old record of it.
    moved: bool,
}

/// What a lookup does next.
pub(crate) enum Step {
    Ask(Record),
    /// Nobody new is left. These were silent, and get another chance meanwhile.
    Wait(Vec<Record>),
    GiveUp,
}

pub(crate) struct Lookup {
    /// `None` for [`Goal::Place`], which is the overlay's own business.
    pub(crate) id: Option<LookupId>,
    pub(crate) goal: Goal,
    /// Whether its owner is worth remembering.
    pub(crate) recurs: bool,
    pub(crate) effort: LookupEffort,
    asker: Record,
    /// Closest last.
    hops: Vec<Hop>,
    path: Vec<NodeId>,
    awaited: Option<NodeId>,
    requests: u32,
    asked_at: Time,
    deadline: Time,
    next: Time,
}

impl Lookup {
    pub(crate) fn new(now: Time, id: Option<LookupId>, goal: Goal, asker: Record) -> Self {
        let (hops, path, deadline) = (Vec::new(), Vec::new(), now + DEADLINE);
        Self {
            id,
            goal,
            recurs: false,
            effort: LookupEffort::default(),
            asker,
            hops,
            path,
            awaited: None,
            requests: 0,
            asked_at: now,
            deadline,
            next: now,
        }
    }

    /// Adds a node to try, or corrects what is known of it.
    pub(crate) fn learn(&mut self, peer: &Record) {
        let mut hop = Hop { peer: peer.clone(), state: State::Fresh, moved: false };
        if let Some(at) = self.hops.iter().position(|hop| hop.peer.id() == peer.id()) {
            let held = &mut self.hops[at];
            held.moved |= held.peer.position != peer.position;
            if held.peer.version >= peer.version {
                return;
            }
            hop.moved = self.hops.remove(at).moved;
        }
        let target = self.goal.rank(&self.asker);
        let key = clockwise(target, peer);
        let at = self.hops.partition_point(|hop| clockwise(target, &hop.peer) < key);
        self.hops.insert(at, hop);
        if self.hops.len() > MAX_HOPS_KNOWN {
            // The asker stays: it is the one node that always answers.
            self.hops.remove(usize::from(self.hops[0].peer.id() == self.asker.id()));
        }
    }

    /// Takes an answer that names closer nodes, or none.
    pub(crate) fn answered(&mut self, now: Time, sender: &Record, closer: &[Record]) {
        self.learn(sender);
        if let Some(hop) = self.hops.iter_mut().find(|hop| hop.peer.id() == sender.id()) {
            hop.state = State::Answered(now);
        }
        if sender.id() != self.asker.id() && !self.path.contains(&sender.id()) {
            self.path.push(sender.id());
        }
        closer.iter().for_each(|peer| self.learn(peer));
        if self.awaited.is_none_or(|id| id == sender.id()) {
            self.next = now;
        }
    }

    /// Decides what to do now that [`Lookup::is_due`].
    pub(crate) fn step(&mut self, now: Time, hop_timeout: Duration) -> Step {
        let awaited = self.awaited.take();
        let unanswered = |hop: &Hop| Some(hop.peer.id()) == awaited && hop.state == State::Silent;
        self.effort.timeouts += u64::from(self.hops.iter().any(unanswered));
        if now >= self.deadline || self.requests >= MAX_REQUESTS {
            return Step::GiveUp;
        }
        let best = self.hops.iter().rposition(|hop| hop.state != State::Silent);
        let placing = self.id.is_none();
        let Some(at) = best.filter(|&at| !placing || self.hops[at].state == State::Fresh) else {
            // Gossip takes over from the closest node found, once slow answers have had their time.
            self.next = (self.asked_at + hop_timeout).min(self.deadline);
            let awaiting = self.hops.last().is_some_and(|hop| hop.state == State::Silent);
            return if awaiting && now < self.next { Step::Wait(Vec::new()) } else { Step::GiveUp };
        };
        if let State::Answered(then) = self.hops[at].state {
            let again = then + hop_timeout / 2;
            if now < again {
                self.next = again.min(self.deadline);
                let silent = self.hops[at + 1..].iter().rev().take(NEXT_HOPS);
                return Step::Wait(silent.map(|hop| hop.peer.clone()).collect());
            }
        }
        let hop = &mut self.hops[at];
        self.effort.contacted +=
            u64::from(hop.state == State::Fresh && hop.peer.id() != self.asker.id());
        hop.state = State::Silent;
        self.awaited = Some(hop.peer.id());
        self.requests += 1;
        self.asked_at = now;
        // Until a joiner has found its place, others claim its positions. So it waits less.
        let patience = if placing { hop_timeout / 4 } else { hop_timeout };
        self.next = (now + patience).min(self.deadline);
        Step::Ask(hop.peer.clone())
    }

    pub(crate) fn is_due(&self, now: Time) -> bool {
        self.next <= now
    }

    /// The nodes that were silent or had moved, closest first.
    pub(crate) fn suspects(&self) -> Vec<NodeId> {
        let suspect = |hop: &&Hop| hop.moved || hop.state == State::Silent;
        let ids = self.hops.iter().rev().filter(suspect).map(|hop| hop.peer.id());
        ids.filter(|&id| Some(id) != self.awaited).take(MAX_SUSPECTS).collect()
    }

    /// The closest node that has answered.
    pub(crate) fn closest(&self) -> Option<&Record> {
        let answered = |hop: &&Hop| matches!(hop.state, State::Answered(_));
        self.hops.iter().rfind(answered).map(|hop| &hop.peer)
    }

    /// The nodes that answered, with `owner` last.
    pub(crate) fn into_path(mut self, owner: NodeId) -> Vec<NodeId> {
        self.path.retain(|&id| id != owner);
        if owner != self.asker.id() || !self.path.is_empty() {
            self.path.push(owner);
        }
        self.path
    }
}

/// The lookups in progress. One is taken out to be worked on, and put back if it goes on.
pub(crate) struct Lookups {
    /// Of the callers' lookups that have ended.
    pub(crate) effort: LookupEffort,
    running: BTreeMap<Serial, Lookup>,
    timers: BTreeSet<(Time, Serial)>,
    last: Serial,
}

impl Lookups {
    pub(crate) fn new(last: Serial) -> Self {
        Self {
            effort: LookupEffort::default(),
            running: BTreeMap::new(),
            timers: BTreeSet::new(),
            last,
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.running.len() >= MAX_LOOKUPS
    }

    pub(crate) fn next_serial(&mut self) -> Serial {
        self.last = Serial(self.last.0.wrapping_add(1));
        self.last
    }

    pub(crate) fn put(&mut self, serial: Serial, lookup: Lookup) {
        self.timers.insert((lookup.next, serial));
        self.running.insert(serial, lookup);
    }

    pub(crate) fn take(&mut self, serial: Serial) -> Option<Lookup> {
        let lookup = self.running.remove(&serial)?;
        self.timers.remove(&(lookup.next, serial));
        Some(lookup)
    }

    pub(crate) fn take_due(&mut self, now: Time) -> Option<(Serial, Lookup)> {
        let &(_, serial) = self.timers.first().filter(|(next, _)| *next <= now)?;
        Some((serial, self.take(serial)?))
    }

    pub(crate) fn wake_at(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |&(next, _)| next)
    }
}
