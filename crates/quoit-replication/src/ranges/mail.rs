//! Sorting what arrives to the replica it is for.

use quoit_core::probe::Rare;
use quoit_core::{Contact, Zone};

use super::Ranges;
use crate::message::{Body, Letter};
use crate::range::Sender;
use crate::{Ask, Caller, Epoch, Intent, Machine, Parcel, RangeId, Tell};

impl<M: Machine> Ranges<M> {
    pub(super) fn open_parcel(&mut self, from: &Contact, parcel: Parcel<M::Command>) {
        self.peer_leads.insert(from.id, parcel.leads);
        self.displaced.remove(&from.id);
        for letter in parcel.letters {
            self.read_letter(from, letter);
        }
    }

    pub(super) fn read_letter(&mut self, from: &Contact, letter: Letter<M::Command>) {
        match letter {
            Letter::Replica { range, from: since, to, body } => {
                self.deliver(range, &Sender { contact: from, since }, to, body);
            }
            Letter::Transfer(id, message) => self.on_transfer(from, id, message),
            Letter::Ring(message) => self.on_ring(from, *message),
        }
    }

    fn deliver(&mut self, id: RangeId, from: &Sender<'_>, to: Epoch, body: Body<M::Command>) {
        let held = self.ranges.get(&id).map(|range| range.header.since);
        if held == Some(to) {
            return match body {
                Body::Dropped(lineage) => self.retire(id, lineage),
                body => self.with_range(id, |range, env| range.receive(env, from, body)),
            };
        }
        if !matches!(body, Body::Paxos(_) | Body::Probe) {
            return;
        }
        let mark = self.removed.get(&id);
        let reply = match mark {
            Some(mark) if mark.lineage.descriptor.has_dropped(from.contact.id, from.since) => {
                Body::Dropped(mark.lineage.clone())
            }
            _ if held.max(mark.map(|mark| mark.since)) >= Some(to) => {
                return Rare::RemovedReplicaAddressed.reached();
            }
            _ if self.env.intent == Intent::Leave => {
                let body = Body::Leaving;
                self.env.post(
                    from.contact,
                    Letter::Replica { range: id, from: to, to: from.since, body },
                );
                Body::NoReplica
            }
            _ => Body::NoReplica,
        };
        self.env.post(
            from.contact,
            Letter::Replica { range: id, from: to, to: from.since, body: reply },
        );
    }

    pub(super) fn answer_asks(&mut self, from: &Contact, zone: &Zone, asks: Vec<Ask<M::Request>>) {
        let mut last = None;
        for ask in asks {
            let (call, id, epoch, request) = match ask {
                Ask::Call { call, range, epoch, request } => (call, range, epoch, request),
                Ask::Pinned { call, pin, request } => {
                    let answer = M::read_pinned(self.env.pins.read(self.env.now, pin), request);
                    self.env.tell(from, Tell::Answer { call, answer });
                    continue;
                }
                Ask::Locate { key } => {
                    self.locate(from, key);
                    continue;
                }
            };
            if let Some(range) = self.ranges.get_mut(&id) {
                range.call(
                    &mut self.env,
                    zone,
                    Caller { contact: from.clone(), call },
                    epoch,
                    request,
                );
                if last.replace(id) != Some(id) {
                    self.touched.insert(id);
                }
                continue;
            }
            if let Some(mark) = self.removed.get(&id) {
                let descriptor = mark.lineage.descriptor.clone();
                self.env.tell(from, Tell::Located { descriptor, leads: false });
            }
            self.env.tell(from, Tell::Redirect { call });
        }
    }
}
