//! Decides who is alive.
//!
//! Watching every member of the view would cost `2k` heartbeats. Instead each node sends one, to
//! its predecessor, which acknowledges a few of them. When heartbeats stop, the predecessor pings; when pings go unanswered, it
//! alerts the rest of the view, and each of them pings too. A request that gets no reply also
//! leads to pings.
//!
//! A node believes only its own pings, and only a reply counts as life. So a link that works in
//! one direction is dead at both ends, and one node's bad link evicts nobody elsewhere.

use std::collections::VecDeque;
use std::time::Duration;

use quoit_core::{NodeId, Peer, PositionVersion, Time};

use crate::order::Record;

/// Room for two full views of the longest kind. Past this, a doubt waits for its next occasion.
const MAX_PROBES: usize = 256;

/// Enough for every death that a node notices within one timeout or two.
const MAX_TOMBSTONES: usize = 64;

/// A [`Reason::Silence`] probe raises the alarm after this many unanswered pings.
const PINGS_BEFORE_ALARM: u32 = 2;

/// Why a node is being pinged. Least urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    /// It was sent a request. Pings start only if the reply is late.
    Request,
    /// Something suggests that it has died or moved.
    Doubt,
    /// It would join the view.
    Candidate,
    /// The node that watches it has missed it for most of the timeout.
    Alert,
    /// This node watches it, and has not heard from it when it should have.
    Silence,
}

impl Reason {
    /// How many pings are sent, and over how long.
    fn schedule(self, timeout: Duration) -> (u32, Duration) {
        match self {
            Self::Request | Self::Doubt => (5, timeout * 5 / 6),
            Self::Candidate => (3, timeout / 2),
            Self::Alert => (4, timeout / 2),
            Self::Silence => (6, timeout / 2),
        }
    }
}

struct Probe {
    peer: Record,
    reason: Reason,
    pings: u32,
    next: Time,
}

struct Tombstone {
    id: NodeId,
    version: PositionVersion,
    until: Time,
    left: bool,
}

/// What the detector asks for.
pub(crate) enum Verdict {
    Ping(Record),
    Alarm(Record),
    Dead(Record),
}

pub(crate) struct FailureDetector {
    timeout: Duration,
    probes: Vec<Probe>,
    /// Others still gossip about the newly dead. These keep that from starting new probes.
    tombstones: VecDeque<Tombstone>,
}

impl FailureDetector {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self { timeout, probes: Vec::new(), tombstones: VecDeque::new() }
    }

    /// Pings `peer` until it replies or is found dead.
    pub(crate) fn probe(&mut self, now: Time, peer: &Record, reason: Reason) {
        let next = if reason == Reason::Request { now + self.timeout / 6 } else { now };
        let probe = || Probe { peer: peer.clone(), reason, pings: 0, next };
        match self.probes.iter().position(|probe| probe.peer.id() == peer.id()) {
            Some(at) => {
                let held = &self.probes[at];
                // After an alert the verdict is near, and starting again would only delay it.
                let more_urgent = held.reason < reason.min(Reason::Alert);
                if more_urgent || held.peer.version < peer.version {
                    self.probes[at] = probe();
                }
            }
            None if self.probes.len() < MAX_PROBES => self.probes.push(probe()),
            None => {}
        }
    }

    /// Ends the probe of a node that has replied. A reply from before its restart does not count.
    pub(crate) fn alive(&mut self, peer: &Peer) {
        self.probes.retain(|p| p.peer.id() != peer.id() || p.peer.version > peer.version);
        self.tombstones.retain(|tombstone| tombstone.id != peer.id());
    }

    /// Ends a probe that only missing heartbeats had started.
    pub(crate) fn heartbeat(&mut self, id: NodeId) {
        self.probes.retain(|probe| probe.peer.id() != id || probe.reason != Reason::Silence);
    }

    /// Records that a node has said goodbye.
    pub(crate) fn left(&mut self, now: Time, peer: &Peer) {
        self.alive(peer);
        self.bury(now, peer, true);
    }

    /// Starts every probe afresh, because this node was not listening.
    pub(crate) fn restart(&mut self, now: Time) {
        for probe in &mut self.probes {
            (probe.pings, probe.next) = (0, now);
        }
    }

    /// The nodes that may be about to join the view.
    pub(crate) fn candidates(&self) -> impl Iterator<Item = &Record> {
        self.probes.iter().filter(|p| p.reason == Reason::Candidate).map(|probe| &probe.peer)
    }

    pub(crate) fn recently_dead(&self, now: Time, peer: &Peer) -> bool {
        self.tombstone(peer).is_some_and(|tombstone| now < tombstone.until)
    }

    pub(crate) fn has_left(&self, peer: &Peer) -> bool {
        self.tombstone(peer).is_some_and(|tombstone| tombstone.left)
    }

    /// Collects everything that is due.
    pub(crate) fn poll(&mut self, now: Time, verdicts: &mut Vec<Verdict>) {
        while let Some(at) = self.probes.iter().position(|probe| probe.next <= now) {
            let probe = &mut self.probes[at];
            let (pings, window) = probe.reason.schedule(self.timeout);
            if probe.pings == pings {
                let peer = self.probes.swap_remove(at).peer;
                self.bury(now, &peer, false);
                verdicts.push(Verdict::Dead(peer));
                continue;
            }
            if probe.reason == Reason::Silence && probe.pings == PINGS_BEFORE_ALARM {
                verdicts.push(Verdict::Alarm(probe.peer.clone()));
            }
            probe.pings += 1;
            probe.next = now + window / pings;
            verdicts.push(Verdict::Ping(probe.peer.clone()));
        }
    }

    pub(crate) fn wake_at(&self) -> Time {
        self.probes.iter().map(|probe| probe.next).min().unwrap_or(Time::NEVER)
    }

    fn tombstone(&self, peer: &Peer) -> Option<&Tombstone> {
        self.tombstones.iter().find(|t| t.id == peer.id() && t.version >= peer.version)
    }

    fn bury(&mut self, now: Time, peer: &Peer, left: bool) {
        self.tombstones.retain(|tombstone| now < tombstone.until && tombstone.id != peer.id());
        if self.tombstones.len() == MAX_TOMBSTONES {
            self.tombstones.pop_front();
        }
        let until = now + self.timeout * 2;
        self.tombstones.push_back(Tombstone { id: peer.id(), version: peer.version, until, left });
    }
}
