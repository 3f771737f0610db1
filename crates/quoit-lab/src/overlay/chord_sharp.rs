//! Chord#: the store's own overlay actor, run in the simulator with its default settings.
//!
//! A node stands at a key drawn from the same distribution as the data, which gives the balance of
//! consistent hashing without the hash. The store improves on that by moving nodes, but that is
//! the replication layer's work and is not measured here.
//!
//! These nodes gossip all the time. So the cost of a change is the traffic to and from the nodes
//! around it until their lists are right, less their traffic in as long a time just before.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use quoit_core::{Class, Peer, Position, Random, Space};
use quoit_overlay::Config;
use quoit_sim::network::{Delay, Links};
use quoit_sim::ring::Ring;
use rand::SeedableRng;

use super::node::Tables;
use super::{Cost, Item, Keys, MAX_HOPS, Node, Overlay, Target, require};

/// So short that little gossip happens during a lookup.
const DELAY: Delay = Delay::Uniform(Duration::from_micros(50), Duration::from_micros(150));

/// Long enough for the lists to mend and for a joiner's first pass over its fingers.
const CHANGE_WINDOW: Duration = Duration::from_secs(3);

/// Between looks at whether the fingers have settled, and the most looks before giving up.
const SETTLE_STEP: Duration = Duration::from_secs(10);
const MAX_SETTLE_STEPS: usize = 200;

/// Where this key is on a ring with one class.
pub(crate) fn position(key: u64) -> Position {
    Position { class: Class(0), key: Space::User.key(key.to_be_bytes()) }
}

pub(super) struct ChordSharp {
    ring: Ring,
    /// By the ring's index.
    nodes: Vec<Node>,
    indices: Tables<usize>,
    keys: Keys,
    taken: BTreeSet<u64>,
    random: Random,
}

impl ChordSharp {
    pub(super) fn new(keys: Keys, seed: u64) -> Self {
        let ring = Ring::new(seed, Config::default(), Links { delay: DELAY, ..Links::default() });
        let (indices, random) = (Tables::new(), Random::seed_from_u64(!seed));
        Self { ring, nodes: Vec::new(), indices, keys, taken: BTreeSet::new(), random }
    }

    fn node(&self, peer: &Peer) -> Node {
        self.nodes[Ring::index_of(peer.id())]
    }

    fn free_position(&mut self) -> Position {
        loop {
            let key = self.keys.sample(&mut self.random);
            if self.taken.insert(key) {
                return position(key);
            }
        }
    }

    fn start(&mut self, node: Node, via: Option<Node>, at: Position) {
        let seed = via.map(|via| self.indices[via]);
        self.indices.insert(node, self.ring.join(at, seed.as_slice()));
        self.nodes.push(node);
    }

    /// The nodes whose lists a change at this position can touch, and as many again.
    fn around(&self, at: &Position) -> Vec<usize> {
        let (mut live, reach) = (self.ring.live(), 2 * Config::default().list_length);
        let owner = self.ring.owner_of(at);
        if let Some(place) = live.iter().position(|&index| Some(index) == owner) {
            let size = live.len();
            live.rotate_left((place + size - reach % size) % size);
        }
        live.truncate(2 * reach + 1);
        live
    }

    fn cost_of(&mut self, at: &Position, change: impl FnOnce(&mut Self)) -> Cost {
        let mut watched = self.around(at);
        watched.push(self.nodes.len());
        self.ring.count_only(Some(watched));
        let window = |ring: &mut Ring| {
            ring.run_for(CHANGE_WINDOW);
            ring.take_messages().total()
        };
        self.ring.take_messages();
        let idle = window(&mut self.ring);
        change(self);
        let busy = window(&mut self.ring);
        self.ring.count_only(None);
        Cost::among_peers(busy.saturating_sub(idle) as usize)
    }

    fn look_up(&mut self, from: Node, target: Position) -> Vec<Node> {
        self.ring.lookup(self.indices[from], target);
        // The overlay promises an answer within 10 s.
        for _ in 0..10_000 {
            if let Some(result) = self.ring.take_results().pop() {
                let path = result.owner.map(|owner| owner.path).unwrap_or_default();
                return path.into_iter().map(|id| self.nodes[Ring::index_of(id)]).collect();
            }
            self.ring.run_for(Duration::from_millis(1));
        }
        Vec::new()
    }
}

impl Overlay for ChordSharp {
    fn join(&mut self, node: Node, via: Option<Node>) -> Cost {
        let at = self.free_position();
        self.cost_of(&at, |this| this.start(node, via, at.clone()))
    }

    fn leave(&mut self, node: Node) -> Cost {
        let index = self.indices.remove(node);
        self.cost_of(&self.ring.peer(index).position.clone(), |this| this.ring.leave(index))
    }

    /// Lets the ring double every ten seconds or so, with many joins under way at once.
    fn grow(&mut self, joiners: &[(Node, Option<Node>)]) {
        for &(node, via) in joiners {
            let at = self.free_position();
            self.start(node, via, at);
            self.ring.run_for(Duration::from_secs(15) / self.nodes.len() as u32);
        }
    }

    fn settle(&mut self) {
        for _ in 0..MAX_SETTLE_STEPS {
            if self.check().is_ok() {
                return;
            }
            self.ring.run_for(SETTLE_STEP);
        }
    }

    fn route(&mut self, from: Node, target: Target) -> Vec<Node> {
        let target = match target {
            Target::Node(node) => self.ring.peer(self.indices[node]).position.clone(),
            Target::Item(item) => position(item.key),
        };
        self.look_up(from, target)
    }

    fn scan(&mut self, from: Node, keys: RangeInclusive<u64>) -> Option<Vec<Node>> {
        let (first, last) = (position(*keys.start()), position(*keys.end()));
        let mut path = self.look_up(from, first.clone());
        let mut reached = &first;
        while path.len() < MAX_HOPS {
            let at = self.indices[path.last().copied().unwrap_or(from)];
            let next = self.ring.neighbourhood(at).successors.first();
            let Some(next) = next.filter(|next| *reached < next.position && next.position <= last)
            else {
                break;
            };
            path.push(self.node(next));
            reached = &next.position;
        }
        Some(path)
    }

    fn links(&self, node: Node) -> Vec<Node> {
        let tables = self.ring.inspect(self.indices[node]);
        let lists =
            tables.neighbourhood.successors.iter().chain(&tables.neighbourhood.predecessors);
        lists.chain(&tables.fingers).map(|peer| self.node(peer)).collect()
    }

    fn owners(&self, items: &[Item]) -> Vec<Node> {
        let owners = items.iter().filter_map(|item| self.ring.owner_of(&position(item.key)));
        owners.map(|index| self.nodes[index]).collect()
    }

    fn check(&self) -> Result<(), String> {
        let live = self.ring.live();
        for (place, &index) in live.iter().enumerate() {
            let distances =
                (0..usize::BITS).map(|level| 1 << level).take_while(|&d| d < live.len());
            let due = distances.map(|distance| live[(place + distance) % live.len()]);
            let fingers = self.ring.inspect(index).fingers;
            let held = fingers.iter().map(|peer| Ring::index_of(peer.id()));
            require(held.eq(due), self.nodes[index], "finger i is 2^i nodes away")?;
        }
        let health = self.ring.health(&live);
        if health.is_correct() { Ok(()) } else { Err(format!("the lists are wrong: {health:?}")) }
    }
}
