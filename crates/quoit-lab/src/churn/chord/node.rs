//! One node of the study's Chord.
//!
//! Every 15 or 16 s it stabilizes. It calls its successors in turn until one answers, copies that
//! one's list, and moves to that one's predecessor if it is closer. The call also tells the
//! successor who precedes it. The node then repairs one finger or one list entry, by turns, and
//! checks that its own predecessor is alive. Nothing else notices a crash.

use std::collections::BTreeMap;
use std::time::Duration;

use quoit_core::{Actor, Random, Time};
use quoit_overlay::{LookupEffort, LookupId};
use rand::RngExt;

use super::super::{DEADLINE, TIMEOUT};
use super::lookup::{Hint, Lookup, Purpose};
use crate::overlay::Interval;

/// The period, and the most that is added to it at random.
const STABILIZATION: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(1));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Peer {
    pub(super) index: usize,
    pub(super) point: u64,
}

/// Pairs a reply with its request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Serial(u64);

pub(super) enum Message {
    Request(Serial, Request),
    Reply(Serial, Reply),
    /// From a successor that has found a closer predecessor.
    NewSuccessor(Peer),
    /// To both neighbours.
    Goodbye {
        predecessor: Option<Peer>,
        successors: Vec<Peer>,
    },
}

pub(super) enum Request {
    Find { key: u64, avoid: Vec<Peer> },
    Stabilize,
    Ping,
}

pub(super) enum Reply {
    Hint(Hint),
    Neighbours { predecessor: Option<Peer>, successors: Vec<Peer> },
    Pong,
}

pub(super) enum Input {
    Message(Peer, Message),
    Lookup(LookupId, u64),
    Recover,
    Leave,
}

pub(super) enum Output {
    Send(Peer, Message),
    /// The owner and the path to it.
    Found(LookupId, Option<(Peer, Vec<Peer>)>),
}

/// Why a reply is awaited.
enum Task {
    Lookup(Lookup),
    /// With the nodes that have been silent in this round.
    Stabilize(Vec<Peer>),
    CheckPredecessor,
}

pub(super) struct Node {
    me: Peer,
    predecessor: Option<Peer>,
    /// Nearest first. Empty until the node has joined.
    successors: Vec<Peer>,
    list_length: usize,
    fingers: BTreeMap<usize, Peer>,
    seeds: Vec<Peer>,
    /// All wait equally long, so the first is the first to time out.
    awaited: BTreeMap<Serial, (Time, Peer, Task)>,
    requests: u64,
    stabilize_at: Time,
    rounds: usize,
    last_finger: usize,
    effort: LookupEffort,
    random: Random,
}

impl Node {
    pub(super) fn new(me: Peer, list_length: usize, random: Random) -> Self {
        Self {
            me,
            predecessor: None,
            successors: Vec::new(),
            list_length,
            fingers: BTreeMap::new(),
            seeds: Vec::new(),
            awaited: BTreeMap::new(),
            requests: 0,
            stabilize_at: Time::ZERO,
            rounds: 0,
            last_finger: 0,
            effort: LookupEffort::default(),
            random,
        }
    }

    /// Starts as part of a ring that is already right.
    pub(super) fn stand_between(&mut self, predecessor: Peer, ahead: impl Iterator<Item = Peer>) {
        self.predecessor = Some(predecessor);
        self.set_successors(ahead.take(self.list_length));
        self.stabilize_at += STABILIZATION.0.mul_f64(self.random.random());
    }

    pub(super) fn join_through(&mut self, seeds: Vec<Peer>) {
        self.seeds = seeds;
    }

    pub(super) fn me(&self) -> Peer {
        self.me
    }

    pub(super) fn successors(&self) -> &[Peer] {
        &self.successors
    }

    pub(super) fn effort(&self) -> LookupEffort {
        self.effort
    }

    /// Clockwise.
    fn distance_to(&self, point: u64) -> u64 {
        point.wrapping_sub(self.me.point)
    }

    fn set_successors(&mut self, peers: impl IntoIterator<Item = Peer>) {
        let mut list: Vec<Peer> = peers.into_iter().filter(|&peer| peer != self.me).collect();
        list.sort_by_key(|peer| self.distance_to(peer.point));
        list.dedup();
        list.truncate(self.list_length);
        self.successors = list;
    }

    fn add_successor(&mut self, peer: Peer) {
        self.set_successors([&self.successors[..], &[peer]].concat());
    }

    fn hint(&self, key: u64, avoid: &[Peer]) -> Hint {
        let usable = |peer: &&Peer| !avoid.contains(peer);
        if self.successors.is_empty() {
            return self.seeds.iter().find(usable).map_or(Hint::Nobody, |seed| Hint::Closer(*seed));
        }
        if let Some(&successor) = self.successors.iter().find(usable)
            && Interval::after(self.me.point, successor.point).contains(key)
        {
            return Hint::Owner(successor);
        }
        let known = self.successors.iter().chain(self.fingers.values()).filter(usable);
        let before =
            known.filter(|peer| (1..self.distance_to(key)).contains(&self.distance_to(peer.point)));
        let closest = before.max_by_key(|peer| self.distance_to(peer.point));
        closest.map_or(Hint::Nobody, |peer| Hint::Closer(*peer))
    }

    fn request(
        &mut self,
        now: Time,
        to: Peer,
        request: Request,
        task: Task,
        out: &mut Vec<Output>,
    ) {
        self.requests += 1;
        self.awaited.insert(Serial(self.requests), (now + TIMEOUT, to, task));
        out.push(Output::Send(to, Message::Request(Serial(self.requests), request)));
    }

    fn look_up(&mut self, now: Time, purpose: Purpose, key: u64, out: &mut Vec<Output>) {
        self.advance(now, Lookup::new(self.me, purpose, key, now + DEADLINE), None, out);
    }

    /// Runs a lookup until it ends or has to wait.
    fn advance(
        &mut self,
        now: Time,
        mut lookup: Lookup,
        hint: Option<Hint>,
        out: &mut Vec<Output>,
    ) {
        let mut owner = hint.and_then(|hint| lookup.follow(hint));
        while let Some(next) = lookup.next().filter(|_| owner.is_none() && now < lookup.deadline) {
            if next != self.me {
                let find = Request::Find { key: lookup.key, avoid: lookup.avoid.clone() };
                return self.request(now, next, find, Task::Lookup(lookup), out);
            }
            owner = lookup.follow(self.hint(lookup.key, &lookup.avoid));
        }
        self.fingers.retain(|_, finger| !lookup.avoid.contains(finger));
        match (lookup.purpose, owner) {
            (Purpose::Caller(id), _) => {
                lookup.add_effort_to(&mut self.effort);
                out.push(Output::Found(id, owner.map(|owner| (owner, lookup.path_to(owner)))));
            }
            (_, None) => {}
            (Purpose::Join, Some(successor)) => {
                self.add_successor(successor);
                self.stabilize(now, Vec::new(), out);
            }
            (Purpose::Finger(finger), Some(peer)) => _ = self.fingers.insert(finger, peer),
            (Purpose::SuccessorOf(entry), Some(peer)) => {
                let gap = Interval::after(entry.point, peer.point);
                self.successors.retain(|other| !gap.contains(other.point));
                self.add_successor(peer);
            }
        }
    }

    fn stabilize(&mut self, now: Time, silent: Vec<Peer>, out: &mut Vec<Output>) {
        if self.successors.is_empty() {
            // The study replaces a node that has lost all its successors. Here it starts over from
            // its fingers, so that both overlays keep the same members.
            let known = self.fingers.values().chain(&self.predecessor).copied();
            self.set_successors(known.filter(|peer| !silent.contains(peer)).collect::<Vec<_>>());
        }
        match self.successors.first() {
            Some(&next) => {
                self.request(now, next, Request::Stabilize, Task::Stabilize(silent), out)
            }
            // They may recover, and then it joins again through them.
            None => self.seeds.extend(
                silent.into_iter().filter(|peer| !self.seeds.contains(peer)).collect::<Vec<_>>(),
            ),
        }
    }

    fn repair_one_entry(&mut self, now: Time, out: &mut Vec<Output>) {
        let Some(successor) = self.successors.first() else { return };
        self.rounds += 1;
        if self.rounds % 2 == 1 {
            // The lower fingers are all the successor.
            let lowest = (self.distance_to(successor.point).max(1).ilog2() as usize + 1).min(63);
            self.last_finger = ((self.last_finger + 1) % 64).max(lowest);
            let start = self.me.point.wrapping_add(1 << self.last_finger);
            self.look_up(now, Purpose::Finger(self.last_finger), start, out);
        } else {
            let entry = self.successors[self.rounds / 2 % self.successors.len()];
            self.look_up(now, Purpose::SuccessorOf(entry), entry.point.wrapping_add(1), out);
        }
        if let Some(predecessor) = self.predecessor {
            self.request(now, predecessor, Request::Ping, Task::CheckPredecessor, out);
        }
    }

    fn answer(&mut self, from: Peer, request: Request, out: &mut Vec<Output>) -> Reply {
        match request {
            Request::Find { key, avoid } => Reply::Hint(self.hint(key, &avoid)),
            Request::Ping => Reply::Pong,
            Request::Stabilize => {
                let predecessor = self.predecessor;
                if predecessor
                    .is_none_or(|old| self.distance_to(from.point) > self.distance_to(old.point))
                {
                    self.predecessor = Some(from);
                    out.extend(
                        predecessor.map(|old| Output::Send(old, Message::NewSuccessor(from))),
                    );
                }
                Reply::Neighbours { predecessor, successors: self.successors.clone() }
            }
        }
    }

    /// `reply` is `None` if `peer` was silent.
    fn resume(
        &mut self,
        now: Time,
        peer: Peer,
        task: Task,
        reply: Option<Reply>,
        out: &mut Vec<Output>,
    ) {
        match (task, reply) {
            (Task::Lookup(lookup), Some(Reply::Hint(hint))) => {
                self.advance(now, lookup, Some(hint), out)
            }
            (Task::Lookup(mut lookup), _) => {
                lookup.time_out();
                self.advance(now, lookup, None, out);
            }
            (Task::Stabilize(silent), Some(Reply::Neighbours { predecessor, successors })) => {
                // Any that are closer than `peer` were announced while the request was under way.
                let reach = self.distance_to(peer.point);
                let closer = (self.successors.iter().copied().chain(predecessor)).filter(|other| {
                    self.distance_to(other.point) < reach && !silent.contains(other)
                });
                let beyond =
                    successors.into_iter().filter(|other| self.distance_to(other.point) > reach);
                self.set_successors(closer.chain([peer]).chain(beyond).collect::<Vec<_>>());
                if self.successors.first() == Some(&peer) {
                    self.repair_one_entry(now, out);
                } else {
                    self.stabilize(now, silent, out);
                }
            }
            (Task::Stabilize(mut silent), _) => {
                self.successors.retain(|&other| other != peer);
                silent.push(peer);
                self.stabilize(now, silent, out);
            }
            (Task::CheckPredecessor, Some(_)) => {}
            (Task::CheckPredecessor, None) => _ = self.predecessor.take_if(|held| *held == peer),
        }
    }

    fn receive(&mut self, now: Time, from: Peer, message: Message, out: &mut Vec<Output>) {
        match message {
            Message::Request(serial, request) => {
                let reply = self.answer(from, request, out);
                out.push(Output::Send(from, Message::Reply(serial, reply)));
            }
            Message::Reply(serial, reply) => {
                if let Some((_, peer, task)) = self.awaited.remove(&serial) {
                    self.resume(now, peer, task, Some(reply), out);
                }
            }
            Message::NewSuccessor(peer) => self.add_successor(peer),
            Message::Goodbye { predecessor, successors } => {
                if self.predecessor == Some(from) {
                    self.predecessor = predecessor.filter(|&peer| peer != self.me);
                }
                if self.successors.first() == Some(&from) {
                    self.set_successors([&self.successors[1..], &successors].concat());
                }
            }
        }
    }
}

impl Actor for Node {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, now: Time, input: Input, out: &mut Vec<Output>) {
        match input {
            Input::Message(from, message) => self.receive(now, from, message, out),
            Input::Lookup(id, key) => self.look_up(now, Purpose::Caller(id), key, out),
            Input::Recover => {
                self.awaited.clear();
                self.stabilize_at = now;
            }
            Input::Leave => {
                for &neighbour in self.successors.first().into_iter().chain(&self.predecessor) {
                    let (predecessor, successors) = (self.predecessor, self.successors.clone());
                    out.push(Output::Send(neighbour, Message::Goodbye { predecessor, successors }));
                }
            }
        }
    }

    fn flush(&mut self, now: Time, out: &mut Vec<Output>) {
        while let Some(first) = self.awaited.first_entry().filter(|first| first.get().0 <= now) {
            let (_, peer, task) = first.remove();
            self.resume(now, peer, task, None, out);
        }
        if self.stabilize_at <= now {
            self.stabilize_at =
                now + STABILIZATION.0 + STABILIZATION.1.mul_f64(self.random.random());
            self.stabilize(now, Vec::new(), out);
            if self.successors.is_empty() {
                self.look_up(now, Purpose::Join, self.me.point.wrapping_add(1), out);
            }
        }
    }

    fn wake_at(&self) -> Time {
        let timeout = self.awaited.first_key_value().map_or(Time::NEVER, |(_, (at, ..))| *at);
        timeout.min(self.stabilize_at)
    }
}
