//! Nodes, the physical network under them, and what they route to.

use std::ops::{Index, IndexMut};

use quoit_core::Random;
use rand::RngExt;

/// A node's address, which includes its coordinates in the physical network.
///
/// That network is a unit square whose edges wrap, with nodes placed at random. A ball of twice
/// the radius holds about four times the nodes, so the metric is growth-bounded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    number: u32,
    site: [u32; 2],
}

impl Node {
    /// No two nodes are farther apart than this.
    pub(super) const MAX_DISTANCE: f64 = std::f64::consts::FRAC_1_SQRT_2;

    /// A node at a random site. Number the nodes from zero, and never use a number twice.
    pub fn new(number: u32, random: &mut Random) -> Self {
        Self { number, site: [random.random(), random.random()] }
    }

    /// Its number.
    pub fn index(self) -> usize {
        self.number as usize
    }

    /// The cost of one message between the two.
    pub fn distance(self, other: Self) -> f64 {
        let along = |axis: usize| f64::from(self.site[axis].wrapping_sub(other.site[axis]) as i32);
        (along(0) * along(0) + along(1) * along(1)).sqrt() / 2f64.powi(32)
    }

    /// The sum of the distances from this node along `path`.
    pub fn length_of(self, path: &[Self]) -> f64 {
        let previous = std::iter::once(&self).chain(path);
        previous.zip(path).map(|(from, to)| from.distance(*to)).sum()
    }

    /// A random point of `[0, 1)`, in 64 bits, that no other node has under the same `salt`.
    pub(super) fn hash(self, salt: u64) -> u64 {
        scatter(scatter(salt) ^ u64::from(self.number))
    }
}

/// A key, and the point of `[0, 1)` that stands for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    /// The key, as eight bytes in big-endian order. Chord# uses only this.
    pub key: u64,
    /// The point, in 64 bits. The other overlays use only this.
    pub point: u64,
}

impl Item {
    /// The key at a random point, as the papers have it.
    pub fn hashed(key: u64) -> Self {
        Self { key, point: scatter(key) }
    }

    /// The key at a point that keeps the keys' order, and with it their skew.
    pub fn in_order(key: u64) -> Self {
        Self { key, point: key }
    }
}

/// How keys are spread over their 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    /// Evenly.
    Uniform,
    /// As the fourth power of a uniform fraction: a tenth of them in 0.01% of the space.
    Skewed,
}

impl Keys {
    /// Draws a key.
    pub fn sample(self, random: &mut Random) -> u64 {
        let square = |fraction: u64| (u128::from(fraction).pow(2) >> 64) as u64;
        match self {
            Self::Uniform => random.random(),
            Self::Skewed => square(square(random.random())),
        }
    }
}

/// Where a message is going.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// To a member. The sender knows its place in the overlay's space, but not its address.
    Node(Node),
    /// To whoever is responsible for an item.
    Item(Item),
}

/// The SplitMix64 output function: a hash that never collides.
fn scatter(value: u64) -> u64 {
    let mut bits = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Each member's own state. Indexing by a node that has left panics: some link was left dangling.
#[derive(Debug)]
pub(super) struct Tables<T>(Vec<Option<(Node, T)>>);

impl<T> Tables<T> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    pub(super) fn insert(&mut self, node: Node, table: T) {
        if self.0.len() <= node.index() {
            self.0.resize_with(node.index() + 1, || None);
        }
        self.0[node.index()] = Some((node, table));
    }

    pub(super) fn remove(&mut self, node: Node) -> T {
        self.0[node.index()].take().expect("only a member leaves").1
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Node, &T)> {
        self.0.iter().flatten().map(|(node, table)| (*node, table))
    }

    /// The members in the order of the point that `place` gives each.
    pub(super) fn sorted_by(&self, place: impl Fn(&T) -> u64) -> Vec<(u64, Node)> {
        let mut sorted: Vec<_> = self.iter().map(|(node, table)| (place(table), node)).collect();
        sorted.sort_unstable();
        sorted
    }
}

impl<T> Index<Node> for Tables<T> {
    type Output = T;

    fn index(&self, node: Node) -> &T {
        &self.0[node.index()].as_ref().expect("links lead only to members").1
    }
}

impl<T> IndexMut<Node> for Tables<T> {
    fn index_mut(&mut self, node: Node) -> &mut T {
        &mut self.0[node.index()].as_mut().expect("links lead only to members").1
    }
}

/// The first of the `sorted` members at or after `point`, going round the ring.
pub(super) fn successor(sorted: &[(u64, Node)], point: u64) -> Node {
    sorted[sorted.partition_point(|(at, _)| *at < point) % sorted.len()].1
}
