//! Both ends of a lookup, and the upkeep of the fingers that it follows.

use quoit_core::{NodeId, Owner, Peer, Position, Time};
use rand::RngExt;

use super::{Output, Overlay};
use crate::failure_detector::Reason;
use crate::lookup::{Answer, Goal, Lookup, LookupId, NEXT_HOPS, Serial, Step};
use crate::message::Body;
use crate::order::{Record, clockwise};

/// One finger pass in this many also checks that a walk round the ring ends at the predecessor.
/// On a ring that winds round twice it does not, though every node agrees with its neighbours.
const PASSES_PER_LOOP_CHECK: u32 = 8;

/// Searches for this node's own place at once. One per ring is enough, and rings are few.
const MAX_PLACING: usize = 4;

impl Overlay {
    pub(super) fn start_lookup(
        &mut self,
        now: Time,
        id: LookupId,
        target: Position,
        recurs: bool,
        out: &mut Vec<Output>,
    ) {
        if self.lookups.is_full() {
            return out.push(Output::Found { id, owner: None });
        }
        let me = self.view.me();
        let last_owner = self.last_owners.get(&target).filter(|_| recurs);
        let mut lookup = Lookup::new(now, Some(id), Goal::Owner(target), me.clone());
        lookup.recurs = recurs;
        [me].into_iter().chain(last_owner).for_each(|peer| lookup.learn(peer));
        let serial = self.lookups.next_serial();
        self.advance(now, serial, lookup, out);
    }

    /// Finds this node's place after a start or a move, and drops any search under way.
    pub(super) fn join_through(&mut self, now: Time, peers: &[Record], out: &mut Vec<Output>) {
        for serial in self.placing.drain(..) {
            self.lookups.take(serial);
        }
        if self.config.adaptive {
            let serial = self.lookups.next_serial();
            self.joining = Some(serial);
            self.start_placing(now, serial, peers, out);
        }
    }

    /// Looks for this node's predecessor on the ring that `peers` are on.
    pub(super) fn find_place(&mut self, now: Time, peers: &[Record], out: &mut Vec<Output>) {
        if self.config.adaptive && self.placing.len() < MAX_PLACING {
            let serial = self.lookups.next_serial();
            self.start_placing(now, serial, peers, out);
        }
    }

    fn start_placing(
        &mut self,
        now: Time,
        serial: Serial,
        peers: &[Record],
        out: &mut Vec<Output>,
    ) {
        let mut lookup = Lookup::new(now, None, Goal::Place, self.view.me().clone());
        peers.iter().for_each(|peer| lookup.learn(peer));
        self.placing.push(serial);
        self.advance(now, serial, lookup, out);
    }

    /// This node's answer to one step of `asker`'s lookup.
    pub(super) fn answer(
        &mut self,
        now: Time,
        asker: &Record,
        goal: &Goal,
        suspects: &[NodeId],
    ) -> Answer {
        for &suspect in suspects {
            self.check(now, suspect, Reason::Doubt);
        }
        let target = goal.rank(asker);
        let own = clockwise(target, self.view.me());
        let placing = matches!(goal, Goal::Place);
        let is_closer =
            |peer: &&Record| clockwise(target, peer) > own && !(placing && peer.id() == asker.id());
        let known = self.view.members().iter().chain(self.fingers.peers());
        let mut closer: Vec<_> = known.filter(is_closer).collect();
        if closer.is_empty() {
            // A candidate may yet prove to be the owner.
            closer.extend(self.detector.candidates().filter(is_closer));
            if closer.is_empty() && self.knows_its_arc(now) {
                return Answer::Mine;
            }
        }
        closer.retain(|peer| !suspects.contains(&peer.id()));
        closer.sort_by(|a, b| clockwise(target, b).cmp(&clockwise(target, a)));
        closer.dedup_by_key(|peer| peer.id());
        Answer::Closer(closer.into_iter().take(NEXT_HOPS).cloned().collect())
    }

    pub(super) fn on_answer(
        &mut self,
        now: Time,
        sender: &Record,
        serial: Serial,
        answer: Answer,
        out: &mut Vec<Output>,
    ) {
        let Some(mut lookup) = self.lookups.take(serial) else { return };
        match answer {
            Answer::Mine => self.finish(now, serial, lookup, Some(sender), out),
            Answer::Closer(mut closer) => {
                if lookup.id.is_none() {
                    closer.retain(|peer| peer.id() != self.me().id());
                }
                lookup.answered(now, sender, &closer);
                self.advance(now, serial, lookup, out);
            }
        }
    }

    /// Runs a lookup until it ends or has to wait.
    fn advance(&mut self, now: Time, serial: Serial, mut lookup: Lookup, out: &mut Vec<Output>) {
        let ask = |lookup: &Lookup| Body::Ask {
            serial,
            goal: lookup.goal.clone(),
            suspects: lookup.suspects(),
        };
        while lookup.is_due(now) {
            match lookup.step(now, self.config.hop_timeout) {
                Step::Ask(peer) if peer.id() == self.me().id() => {
                    let me = self.view.me().clone();
                    match self.answer(now, &me, &lookup.goal, &lookup.suspects()) {
                        Answer::Mine => return self.finish(now, serial, lookup, Some(&me), out),
                        Answer::Closer(closer) => lookup.answered(now, &me, &closer),
                    }
                }
                Step::Ask(peer) => self.send(&peer, ask(&lookup), out),
                Step::Wait(silent) => silent.iter().for_each(|to| self.send(to, ask(&lookup), out)),
                Step::GiveUp => return self.finish(now, serial, lookup, None, out),
            }
        }
        self.lookups.put(serial, lookup);
    }

    fn finish(
        &mut self,
        now: Time,
        serial: Serial,
        lookup: Lookup,
        owner: Option<&Record>,
        out: &mut Vec<Output>,
    ) {
        for suspect in lookup.suspects() {
            self.check(now, suspect, Reason::Doubt);
        }
        if let (true, Goal::Owner(target)) = (lookup.recurs, &lookup.goal) {
            self.last_owners.set(target, owner);
        }
        if let Some(id) = lookup.id {
            self.lookups.effort.contacted += lookup.effort.contacted;
            self.lookups.effort.timeouts += lookup.effort.timeouts;
            let owner = owner
                .map(|peer| Owner { peer: Peer::clone(peer), path: lookup.into_path(peer.id()) });
            return out.push(Output::Found { id, owner });
        }
        self.placing.retain(|&other| other != serial);
        let joined = self.joining.take_if(|joining| *joining == serial).is_some();
        let Some(found) = owner.or(lookup.closest()) else { return };
        if joined || self.view.predecessor().is_none_or(|known| known.id() != found.id()) {
            self.exchange(now, found, out);
        }
        if joined {
            self.finger_pace.trigger(now + self.config.failure_timeout / 2);
        }
    }

    pub(super) fn on_finger(
        &mut self,
        now: Time,
        sender: &Record,
        level: u8,
        finger: Option<Record>,
        out: &mut Vec<Output>,
    ) {
        let finger = finger.filter(|peer| !self.detector.recently_dead(now, peer));
        self.consider(now, finger.iter());
        let request = self.fingers.reply(self.view.me(), sender, level, finger.as_ref());
        self.ask_finger(now, request, out);
    }

    pub(super) fn ask_finger(
        &mut self,
        now: Time,
        request: Option<(Record, u8)>,
        out: &mut Vec<Output>,
    ) {
        if self.fingers.take_changed() {
            self.finger_pace.hurry(now);
        }
        if let Some((peer, level)) = request {
            self.request(now, &peer, Body::FingerRequest { level }, out);
        }
    }

    pub(super) fn run_routing(&mut self, now: Time, out: &mut Vec<Output>) {
        while let Some((serial, lookup)) = self.lookups.take_due(now) {
            self.advance(now, serial, lookup, out);
        }
        if self.finger_pace.fire(now) {
            let request = self.fingers.start(&self.view);
            self.ask_finger(now, request, out);
            if self.random.random_ratio(1, PASSES_PER_LOOP_CHECK) {
                // A member of the view would only point back at our own predecessor.
                let far = self.fingers.peers().find(|peer| self.view.get(peer.id()).is_none());
                self.find_place(now, far.cloned().as_slice(), out);
            }
        }
    }
}
