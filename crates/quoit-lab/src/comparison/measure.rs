//! Builds one overlay at one size, and measures it.

use std::collections::{BTreeMap, BTreeSet};

use quoit_core::Random;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use super::graph::Graph;
use crate::overlay::{Cost, Item, Keys, Kind, Node, Overlay, Target};
use crate::report::Spread;

/// Of each sort: between nodes, to uniform keys and to skewed keys. Smaller networks get fewer.
pub(super) const ROUTES: usize = 10_000;
const ROUTES_PER_NODE: usize = 16;
/// The joins measured, and as many leaves.
pub(super) const CHANGES: usize = 64;
pub(super) const KEYS_PER_NODE: usize = 50;
/// The neighbouring keys in one range query, and the queries measured.
pub(super) const RANGE_KEYS: usize = 100;
const RANGES: usize = 20;

#[derive(Debug, Serialize)]
pub(super) struct Measurement {
    #[serde(skip)]
    pub(super) kind: Kind,
    pub(super) name: &'static str,
    pub(super) nodes: usize,
    /// Hops and stretch are those of routes between random pairs of nodes.
    pub(super) mean_hops: f64,
    pub(super) max_hops: usize,
    pub(super) mean_stretch: f64,
    /// For LAND, of every pair.
    pub(super) max_stretch: f64,
    pub(super) mean_degree: f64,
    pub(super) max_degree: usize,
    /// `None` if some node cannot reach another.
    pub(super) diameter: Option<usize>,
    pub(super) expansion: f64,
    pub(super) join_messages: f64,
    pub(super) leave_messages: f64,
    /// The most that a supervisor sent for one change.
    pub(super) supervisor_messages: usize,
    /// Routes and range queries of every sort, and those that missed their target.
    pub(super) routes: usize,
    pub(super) failed_routes: usize,
    pub(super) uniform_keys: KeyMeasurement,
    pub(super) skewed_keys: KeyMeasurement,
}

#[derive(Debug, Serialize)]
pub(super) struct KeyMeasurement {
    pub(super) mean_hops: f64,
    pub(super) max_hops: usize,
    /// The keys on the fullest node, over the mean.
    pub(super) imbalance: f64,
    /// The same if keys were placed in order, with no hash.
    pub(super) imbalance_in_order: f64,
    /// To reach every node that may hold a key of a range.
    pub(super) range_messages: f64,
    /// The nodes that do hold one.
    pub(super) range_holders: f64,
}

/// An overlay under measurement.
struct Bench {
    overlay: Box<dyn Overlay>,
    members: Vec<Node>,
    numbered: u32,
    routes: usize,
    failed_routes: usize,
    random: Random,
}

pub(super) fn measure(kind: Kind, nodes: usize, seed: u64) -> Measurement {
    let mut bench = Bench::grow(kind, nodes, Keys::Uniform, seed);
    let (hops, stretch) =
        bench.route_between_nodes(nodes.saturating_mul(ROUTES_PER_NODE).min(ROUTES));
    let max_stretch = if kind == Kind::Land { bench.worst_stretch() } else { stretch.max };
    let graph = Graph::of(&*bench.overlay, &bench.members);
    let uniform_keys = bench.store(Keys::Uniform, &graph);
    let skewed_keys = if kind == Kind::ChordSharp {
        // Its nodes stand where the keys are, so other keys make another network.
        let mut other = Bench::grow(kind, nodes, Keys::Skewed, seed);
        let measured = other.store(Keys::Skewed, &Graph::of(&*other.overlay, &other.members));
        bench.routes += other.routes;
        bench.failed_routes += other.failed_routes;
        measured
    } else {
        bench.store(Keys::Skewed, &graph)
    };
    let (leaves, joins): (Vec<_>, Vec<_>) = (0..CHANGES).map(|_| bench.replace_one()).unzip();
    bench.route_between_nodes(CHANGES);
    let messages = |costs: &[Cost]| Spread::of(costs.iter().map(|cost| cost.messages as f64)).mean;
    let by_supervisor = joins.iter().chain(&leaves).map(|cost| cost.by_supervisor);
    let degree = graph.degrees();
    Measurement {
        kind,
        name: kind.name(),
        nodes,
        mean_hops: hops.mean,
        max_hops: hops.max as usize,
        mean_stretch: stretch.mean,
        max_stretch,
        mean_degree: degree.mean,
        max_degree: degree.max as usize,
        diameter: graph.diameter(),
        expansion: graph.expansion(&mut bench.random),
        join_messages: messages(&joins),
        leave_messages: messages(&leaves),
        supervisor_messages: by_supervisor.max().unwrap_or(0),
        routes: bench.routes,
        failed_routes: bench.failed_routes,
        uniform_keys,
        skewed_keys,
    }
}

impl Bench {
    /// With one seed, every overlay gets the same sites, the same routes and the same keys.
    fn grow(kind: Kind, nodes: usize, keys: Keys, seed: u64) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let overlay = kind.build(nodes, keys, random.random());
        let mut bench =
            Self { overlay, members: vec![], numbered: 0, routes: 0, failed_routes: 0, random };
        let joiners: Vec<_> = (0..nodes).map(|_| bench.enrol()).collect();
        bench.overlay.grow(&joiners);
        bench.overlay.settle();
        bench
    }

    /// A new member, and the one it joins through.
    fn enrol(&mut self) -> (Node, Option<Node>) {
        let via = self.members.choose(&mut self.random).copied();
        let node = Node::new(self.numbered, &mut self.random);
        self.numbered += 1;
        self.members.push(node);
        (node, via)
    }

    fn any_index(&mut self) -> usize {
        self.random.random_range(0..self.members.len())
    }

    /// The cost of a leave, and of the join that makes up for it.
    fn replace_one(&mut self) -> (Cost, Cost) {
        let index = self.any_index();
        let leave = self.overlay.leave(self.members.swap_remove(index));
        let (node, via) = self.enrol();
        (leave, self.overlay.join(node, via))
    }

    fn count(&mut self, succeeded: bool) -> bool {
        self.routes += 1;
        self.failed_routes += usize::from(!succeeded);
        succeeded
    }

    /// The path, if it ends where it should.
    fn route(&mut self, from: Node, target: Target, owner: Node) -> Option<Vec<Node>> {
        let path = self.overlay.route(from, target);
        self.count(*path.last().unwrap_or(&from) == owner).then_some(path)
    }

    fn hops_and_stretch(&mut self, from: Node, to: Node) -> Option<(f64, f64)> {
        let path = self.route(from, Target::Node(to), to)?;
        Some((path.len() as f64, from.length_of(&path) / from.distance(to)))
    }

    fn route_between_nodes(&mut self, routes: usize) -> (Spread, Spread) {
        let size = self.members.len();
        let measured = (0..routes).filter_map(|_| {
            let (from, ahead) = (self.any_index(), self.random.random_range(1..size));
            self.hops_and_stretch(self.members[from], self.members[(from + ahead) % size])
        });
        let (hops, stretches): (Vec<_>, Vec<_>) = measured.unzip();
        (Spread::of(hops), Spread::of(stretches))
    }

    fn worst_stretch(&mut self) -> f64 {
        let members = self.members.clone();
        let pairs = members.iter().flat_map(|&from| members.iter().map(move |&to| (from, to)));
        let measured = pairs
            .filter(|(from, to)| from != to)
            .filter_map(|(from, to)| self.hops_and_stretch(from, to));
        measured.map(|(_, stretch)| stretch).fold(0.0, f64::max)
    }

    fn store(&mut self, keys: Keys, graph: &Graph) -> KeyMeasurement {
        let (size, mut sorted) = (self.members.len(), BTreeSet::new());
        while sorted.len() < size * KEYS_PER_NODE {
            sorted.insert(keys.sample(&mut self.random));
        }
        let items: Vec<Item> = sorted.iter().copied().map(Item::hashed).collect();
        let in_order: Vec<Item> = sorted.into_iter().map(Item::in_order).collect();
        let owners = self.overlay.owners(&items);
        let hops = Spread::of((0..(size * ROUTES_PER_NODE).min(ROUTES)).filter_map(|_| {
            let (from, item) = (self.any_index(), self.random.random_range(0..items.len()));
            let path = self.route(self.members[from], Target::Item(items[item]), owners[item])?;
            Some(path.len() as f64)
        }));
        let ranges = (0..RANGES).filter_map(|_| {
            let first = self.random.random_range(0..=items.len() - RANGE_KEYS);
            self.query_range(&items[first..][..RANGE_KEYS], &owners[first..][..RANGE_KEYS], graph)
        });
        let (messages, holders): (Vec<_>, Vec<_>) = ranges.unzip();
        KeyMeasurement {
            mean_hops: hops.mean,
            max_hops: hops.max as usize,
            imbalance: imbalance(&owners),
            imbalance_in_order: imbalance(&self.overlay.owners(&in_order)),
            range_messages: Spread::of(messages).mean,
            range_holders: Spread::of(holders).mean,
        }
    }

    /// The messages it takes and the nodes that hold a key, if it reaches all of them.
    fn query_range(
        &mut self,
        items: &[Item],
        owners: &[Node],
        graph: &Graph,
    ) -> Option<(f64, f64)> {
        let start = self.any_index();
        let from = self.members[start];
        let keys = items[0].key..=items[items.len() - 1].key;
        let visited = self.overlay.scan(from, keys).unwrap_or_else(|| {
            // A broadcast at its best, with one message for each node.
            graph.breadth_first(start)[1..].iter().map(|&index| self.members[index]).collect()
        });
        let holders: BTreeSet<&Node> = owners.iter().collect();
        let complete = holders.iter().all(|&holder| *holder == from || visited.contains(holder));
        self.count(complete).then_some((visited.len() as f64, holders.len() as f64))
    }
}

fn imbalance(owners: &[Node]) -> f64 {
    let mut keys: BTreeMap<Node, usize> = BTreeMap::new();
    for owner in owners {
        *keys.entry(*owner).or_default() += 1;
    }
    keys.into_values().max().unwrap_or(0) as f64 / KEYS_PER_NODE as f64
}
