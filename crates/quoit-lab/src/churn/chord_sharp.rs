//! Quoit's overlay in the study: the store's own actor, with the study's list length and timeout.

use quoit_core::Time;
use quoit_overlay::{Config, LookupEffort};
use quoit_sim::ring::{LookupResult, Ring};

use super::run::World;
use super::{Scenario, TIMEOUT, Timers, links};
use crate::overlay::{Kind, position};

pub(super) struct ChordSharp(Ring);

impl World for ChordSharp {
    const KIND: Kind = Kind::ChordSharp;

    fn found(points: &[u64], scenario: &Scenario) -> Self {
        let successors = scenario.size.successors;
        let timers = match scenario.timers {
            Timers::Paper => Config::paper(),
            Timers::Store => Config::default(),
        };
        let config = Config { list_length: successors, hop_timeout: TIMEOUT, ..timers };
        let mut ring = Ring::new(!scenario.seed, config, links());
        let size = points.len();
        ring.start_with_views(points.iter().copied().map(position).collect(), |node| {
            let steps = 1..=successors.min(size - 1);
            steps.flat_map(|step| [(node + step) % size, (node + size - step) % size]).collect()
        });
        Self(ring)
    }

    fn join(&mut self, point: u64, seeds: &[usize]) {
        self.0.join(position(point), seeds);
    }

    fn leave(&mut self, node: usize) {
        self.0.leave(node);
    }

    fn crash(&mut self, node: usize) {
        self.0.crash(node);
    }

    fn recover(&mut self, node: usize) {
        self.0.recover(node);
    }

    fn lookup(&mut self, origin: usize, key: u64) {
        self.0.lookup(origin, position(key));
    }

    fn run_until(&mut self, limit: Time) {
        self.0.run_until(limit);
    }

    fn take_results(&mut self) -> Vec<LookupResult> {
        self.0.take_results()
    }

    fn take_messages(&mut self) -> u64 {
        self.0.take_messages().total()
    }

    fn effort(&self, node: usize) -> LookupEffort {
        self.0.lookup_effort(node)
    }

    fn successors(&self, node: usize) -> Vec<usize> {
        self.0.neighbourhood(node).successors.iter().map(|peer| Ring::index_of(peer.id())).collect()
    }

    fn live(&self) -> Vec<usize> {
        self.0.live()
    }

    fn owner_of(&self, key: u64) -> Option<usize> {
        self.0.owner_of(&position(key))
    }
}
