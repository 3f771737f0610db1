//! Chord at the level of messages, as the study describes it.
//!
//! This file carries the messages and keeps the truth. The protocol is in [`node`].

mod lookup;
mod node;

use quoit_core::{Actor, Contact, NodeId, Owner, Position, Random, Time};
use quoit_overlay::LookupEffort;
use quoit_sim::network::Network;
use quoit_sim::ring::{LookupResult, Referee};
use quoit_sim::schedule::{Alarm, Schedule};
use rand::SeedableRng;

use self::node::{Input, Message, Node, Output, Peer};
use super::run::World;
use super::{Scenario, links};
use crate::overlay::{Kind, position};

/// A Chord key belongs to the next node, and a Quoit key to the one before. The referee knows
/// Quoit's rule, so it is shown the ring in a mirror.
fn mirrored(point: u64) -> Position {
    position(!point)
}

fn id(peer: Peer) -> NodeId {
    NodeId(peer.index as u64)
}

fn record(peer: Peer) -> quoit_core::Peer {
    let (address, zone, version) = Default::default();
    let contact = Contact { id: id(peer), address };
    quoit_core::Peer { contact, zone, position: mirrored(peer.point), version }
}

enum Event {
    Wake(usize),
    Deliver { from: Peer, to: usize, message: Message },
}

struct Host {
    node: Node,
    alarm: Alarm,
    up: bool,
}

pub(super) struct Chord {
    hosts: Vec<Host>,
    list_length: usize,
    schedule: Schedule<Event>,
    network: Network,
    referee: Referee,
    messages: u64,
    random: Random,
}

impl Chord {
    fn start(&mut self, point: u64, prepare: impl FnOnce(&mut Node)) {
        let me = Peer { index: self.hosts.len(), point };
        let mut node = Node::new(me, self.list_length, Random::from_rng(&mut self.random));
        prepare(&mut node);
        self.hosts.push(Host { node, alarm: Alarm::default(), up: false });
        self.set_up(me.index, true);
        self.drive(me.index, None);
    }

    fn set_up(&mut self, index: usize, up: bool) {
        self.hosts[index].up = up;
        let record = record(self.hosts[index].node.me());
        self.referee.update(index, (!up).then_some(&record), up.then_some(&record));
    }

    fn drive(&mut self, index: usize, input: Option<Input>) {
        let (now, host, mut outputs) = (self.schedule.now(), &mut self.hosts[index], Vec::new());
        if !host.up {
            return;
        }
        if let Some(input) = input {
            host.node.handle(now, input, &mut outputs);
        }
        host.node.flush(now, &mut outputs);
        if host.alarm.set(host.node.wake_at()) {
            self.schedule.push(host.node.wake_at(), Event::Wake(index));
        }
        let from = host.node.me();
        for output in outputs {
            match output {
                Output::Send(Peer { index: to, .. }, message) => {
                    self.messages += 1;
                    if let Some(at) = self.network.transmit(now, index, to).next() {
                        self.schedule.push(at, Event::Deliver { from, to, message });
                    }
                }
                Output::Found(lookup, answer) => {
                    let owner = answer.map(|(owner, path)| Owner {
                        peer: record(owner),
                        path: path.into_iter().map(id).collect(),
                    });
                    self.referee.finish(now, lookup, owner);
                }
            }
        }
    }
}

impl World for Chord {
    const KIND: Kind = Kind::Chord;

    fn found(points: &[u64], scenario: &Scenario) -> Self {
        let list_length = scenario.size.successors;
        let mut random = Random::seed_from_u64(!scenario.seed);
        let network = Network::new(links(), Random::from_rng(&mut random));
        let (hosts, schedule, referee) = Default::default();
        let mut world =
            Self { hosts, list_length, schedule, network, referee, messages: 0, random };
        let peer = |place: usize| Peer {
            index: place % points.len(),
            point: points[place % points.len()],
        };
        for (place, &point) in points.iter().enumerate() {
            let others = place + 1..place + points.len();
            world.start(point, |node| node.stand_between(peer(others.end - 1), others.map(peer)));
        }
        world
    }

    fn join(&mut self, point: u64, seeds: &[usize]) {
        let seeds = seeds.iter().map(|&seed| self.hosts[seed].node.me()).collect();
        self.start(point, |node| node.join_through(seeds));
    }

    fn leave(&mut self, node: usize) {
        self.drive(node, Some(Input::Leave));
        self.set_up(node, false);
    }

    fn crash(&mut self, node: usize) {
        self.set_up(node, false);
    }

    fn recover(&mut self, node: usize) {
        self.set_up(node, true);
        self.drive(node, Some(Input::Recover));
    }

    fn lookup(&mut self, origin: usize, key: u64) {
        let id = self.referee.start(self.schedule.now(), origin, mirrored(key));
        self.drive(origin, Some(Input::Lookup(id, key)));
    }

    fn run_until(&mut self, limit: Time) {
        while let Some(event) = self.schedule.pop_until(limit) {
            match event {
                Event::Wake(node) if self.hosts[node].alarm.ring(self.schedule.now()) => {
                    self.drive(node, None);
                }
                Event::Wake(_) => {}
                Event::Deliver { from, to, message } => {
                    self.drive(to, Some(Input::Message(from, message)));
                }
            }
        }
    }

    fn take_results(&mut self) -> Vec<LookupResult> {
        self.referee.take_results()
    }

    fn take_messages(&mut self) -> u64 {
        std::mem::take(&mut self.messages)
    }

    fn effort(&self, node: usize) -> LookupEffort {
        self.hosts[node].node.effort()
    }

    fn successors(&self, node: usize) -> Vec<usize> {
        self.hosts[node].node.successors().iter().map(|peer| peer.index).collect()
    }

    fn live(&self) -> Vec<usize> {
        let mut live: Vec<usize> = self.referee.live().collect();
        live.reverse();
        live
    }

    fn owner_of(&self, key: u64) -> Option<usize> {
        self.referee.owner_of(&mirrored(key)).map(|(_, node)| node)
    }
}
