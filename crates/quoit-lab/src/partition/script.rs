//! What happens to a cluster, and when.

use std::time::Duration;

use quoit_core::{Class, Key, Position, Random};
use quoit_sim::workload::key;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::cluster::Cluster;
use super::settings::START_WITHIN;
use super::{Fault, Settings};

/// The replication factor, and so the number of classes on the ring.
pub(super) const REPLICAS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Start,
    StartLoopy,
    Cut,
    Replace,
    Heal,
}

/// In order of time.
pub(super) fn events(settings: &Settings) -> Vec<(Duration, Event)> {
    let (nodes, length) = (settings.nodes as u32, settings.cut_length());
    let mut events: Vec<_> = match settings.loopy {
        true => vec![(Duration::ZERO, Event::StartLoopy)],
        false => (0..nodes).map(|node| (START_WITHIN * node / nodes, Event::Start)).collect(),
    };
    for cut in (0..settings.cuts()).map(|earlier| settings.cut_at + length * 2 * earlier) {
        events.push((cut, Event::Cut));
        if let Some(pause) = settings.replace_every {
            // The last one too has a whole pause to settle in.
            let turns = 1..length.div_duration_f64(pause) as u32;
            events.extend(turns.map(|turn| (cut + pause * turn, Event::Replace)));
        }
        events.push((cut + length, Event::Heal));
    }
    events
}

/// The key that is `fraction / 2^64` of the way through the keys in use.
pub(super) fn key_at(fraction: u64) -> Key {
    key(format!("{fraction:016x}"))
}

/// Carries the events out. A seed gives every protocol the same places and the same sides.
pub(super) struct Stage<'a> {
    settings: &'a Settings,
    /// The live nodes that can reach each other, the largest group first.
    pub(super) sides: Vec<Vec<usize>>,
    dead: Vec<usize>,
    started: usize,
    random: Random,
}

impl<'a> Stage<'a> {
    pub(super) fn new(settings: &'a Settings, seed: u64) -> Self {
        let random = Random::seed_from_u64(!seed);
        Self { settings, sides: vec![vec![]], dead: vec![], started: 0, random }
    }

    pub(super) fn has_all_started(&self) -> bool {
        self.started >= self.settings.nodes
    }

    pub(super) fn play(&mut self, event: Event, cluster: &mut impl Cluster) {
        match event {
            Event::Start => self.join(0, cluster),
            Event::StartLoopy => self.start_loopy(cluster),
            Event::Cut => self.cut(cluster),
            Event::Replace => (0..self.sides.len()).for_each(|side| self.replace(side, cluster)),
            Event::Heal => {
                cluster.network().heal_all();
                self.dead.iter().for_each(|&node| cluster.restart(node));
                self.sides.push(std::mem::take(&mut self.dead));
                self.sides = vec![self.sides.concat()];
            }
        }
    }

    /// The classes take turns. The first node of each stands at its start, as in a real cluster.
    fn next_position(&mut self) -> Position {
        let (round, class) = (self.started / REPLICAS as usize, self.started % REPLICAS as usize);
        self.started += 1;
        let key = if round == 0 { Key::MIN } else { key_at(self.random.random()) };
        Position { class: Class(class as u8), key }
    }

    fn join(&mut self, side: usize, cluster: &mut impl Cluster) {
        let known = self.sides[side].choose(&mut self.random).copied();
        let node = cluster.join(self.next_position(), known);
        self.sides[side].push(node);
    }

    /// Each node takes every second node for its neighbours, and they all agree with it.
    fn start_loopy(&mut self, cluster: &mut impl Cluster) {
        let nodes = self.settings.nodes;
        let mut positions: Vec<_> = (0..nodes).map(|_| self.next_position()).collect();
        positions.sort();
        let laps = [0, 1].map(|first| positions.iter().skip(first).step_by(2).cloned());
        let reach = quoit_overlay::Config::paper().list_length.min(nodes / 2);
        let around = |at: usize, steps: usize| [(at + steps) % nodes, (at + nodes - steps) % nodes];
        let view = |at| (1..=reach).flat_map(|steps| around(at, steps)).collect();
        self.sides = vec![cluster.start_with_views(laps.into_iter().flatten().collect(), view)];
    }

    fn cut(&mut self, cluster: &mut impl Cluster) {
        let (fault, mut rest) = (self.settings.fault, cluster.ring_order());
        if matches!(fault, Fault::Random | Fault::MassFailure) {
            rest.shuffle(&mut self.random);
        } else {
            let start = self.random.random_range(0..rest.len() as u64);
            rest.rotate_left(start as usize);
        }
        let mut take = || rest.split_off(rest.len() - self.settings.nodes_hit());
        let (hit, third) = (take(), (fault == Fault::ThreeWay).then(take));
        if fault == Fault::MassFailure {
            hit.iter().for_each(|&node| cluster.crash(node));
            (self.sides, self.dead) = (vec![rest], hit);
            return;
        }
        self.sides = [rest, hit].into_iter().chain(third).collect();
        match fault {
            Fault::OneWay => cluster.network().block(&self.sides[1], &self.sides[0]),
            _ => cluster.network().partition(&self.sides),
        };
    }

    /// A node dies for good, unless a range would die with it, and a new one joins.
    fn replace(&mut self, side: usize, cluster: &mut impl Cluster) {
        self.sides[side].shuffle(&mut self.random);
        let nodes = &mut self.sides[side];
        let spare = nodes.iter().position(|&node| cluster.can_lose(node));
        if let Some(at) = spare.filter(|_| nodes.len() > 1) {
            cluster.crash(nodes.swap_remove(at));
            self.join(side, cluster);
        }
    }
}
