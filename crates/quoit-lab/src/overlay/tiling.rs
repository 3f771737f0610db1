//! The continuous-discrete approach of Naor and Wieder.
//!
//! A family of functions joins the points of a continuous space into a graph. Each node is given a
//! region of the space, and two nodes are linked exactly when an edge joins their regions. So a
//! path between points can be followed from node to node, and when a region is cut in two its old
//! table holds every link that either half needs.
//!
//! Five overlays are this graph. They differ in the family and in who chooses the regions.

use std::collections::BTreeMap;

use quoit_core::Random;
use rand::SeedableRng;

use super::node::{Tables, successor};
use super::{Interval, Item, Node, Target, require};

/// A graph on the continuous space, and the way to route in it.
#[derive(Clone, Copy)]
pub(super) struct Family {
    /// Whether an edge leads from a point of the first region to a point of the second.
    pub(super) has_edge: fn(Interval, Interval) -> bool,
    /// Takes the walk to the region that holds a point. `None` if a link is missing.
    pub(super) route: fn(&mut Walk, u64) -> Option<()>,
}

impl Family {
    /// Links are known at both ends.
    fn links(self, one: Interval, other: Interval) -> bool {
        (self.has_edge)(one, other) || (self.has_edge)(other, one)
    }
}

/// One node's table.
pub(super) struct Tile {
    pub(super) region: Interval,
    pub(super) neighbours: BTreeMap<Node, Interval>,
}

impl Tile {
    pub(super) fn neighbour_at(&self, point: u64) -> Option<(Node, Interval)> {
        let mut neighbours = self.neighbours.iter().map(|(node, region)| (*node, *region));
        neighbours.find(|(_, region)| region.contains(point))
    }
}

/// A message on its way. It can see only the table of the node it is at.
pub(super) struct Walk<'a> {
    tiles: &'a Tables<Tile>,
    at: Node,
    path: Vec<Node>,
    pub(super) random: &'a mut Random,
}

impl Walk<'_> {
    pub(super) fn here(&self) -> &Tile {
        &self.tiles[self.at]
    }

    pub(super) fn is_at(&self, point: u64) -> bool {
        self.here().region.contains(point)
    }

    /// Goes to the neighbour that holds `point`, unless this node does.
    pub(super) fn step_to(&mut self, point: u64) -> Option<()> {
        if !self.is_at(point) {
            self.at = self.here().neighbour_at(point)?.0;
            self.path.push(self.at);
        }
        Some(())
    }
}

/// Regions that cover the space, and the links between them. Each change returns its messages.
pub(super) struct Tiling {
    family: Family,
    pub(super) tiles: Tables<Tile>,
    random: Random,
}

impl Tiling {
    pub(super) fn new(family: Family, seed: u64) -> Self {
        Self { family, tiles: Tables::new(), random: Random::seed_from_u64(seed) }
    }

    /// Gives a node a region and no links yet.
    pub(super) fn place(&mut self, node: Node, region: Interval) {
        self.tiles.insert(node, Tile { region, neighbours: BTreeMap::new() });
    }

    /// `old` keeps one part of its region, and sends `new` its table and the other part.
    pub(super) fn split(&mut self, old: Node, kept: Interval, new: Node, given: Interval) -> usize {
        let known = self.withdraw(old);
        self.settle(old, kept, &known);
        let mut inherited = known.clone();
        inherited.insert(old, kept);
        1 + known.len() + self.settle(new, given, &inherited)
    }

    /// `leaver` sends its table to `heir`, whose region becomes `union`.
    pub(super) fn merge(&mut self, leaver: Node, heir: Node, union: Interval) -> usize {
        let mut known = self.withdraw(leaver);
        known.append(&mut self.withdraw(heir));
        known.remove(&heir);
        1 + self.settle(heir, union, &known)
    }

    /// `leaver` sends its table and its region to `substitute`, which has neither.
    pub(super) fn replace(&mut self, leaver: Node, substitute: Node) -> usize {
        let region = self.tiles[leaver].region;
        let known = self.withdraw(leaver);
        1 + self.settle(substitute, region, &known)
    }

    /// Drops a node's links at both ends. The news travels with the message that relinks.
    fn withdraw(&mut self, node: Node) -> BTreeMap<Node, Interval> {
        let neighbours = self.tiles.remove(node).neighbours;
        for neighbour in neighbours.keys() {
            self.tiles[*neighbour].neighbours.remove(&node);
        }
        neighbours
    }

    /// Links `node` to those of the `known` that its region needs, with a message to each.
    fn settle(&mut self, node: Node, region: Interval, known: &BTreeMap<Node, Interval>) -> usize {
        self.place(node, region);
        for (&other, &other_region) in known {
            if self.family.links(region, other_region) {
                self.tiles[node].neighbours.insert(other, other_region);
                self.tiles[other].neighbours.insert(node, region);
            }
        }
        self.tiles[node].neighbours.len()
    }

    pub(super) fn route_to(&mut self, from: Node, point: u64) -> Vec<Node> {
        let mut walk =
            Walk { tiles: &self.tiles, at: from, path: vec![], random: &mut self.random };
        (self.family.route)(&mut walk, point);
        walk.path
    }

    /// Takes a joiner's request from `via` to the holder of `point`, and counts the messages.
    pub(super) fn find_holder(&mut self, via: Node, point: u64) -> (Node, usize) {
        let path = self.route_to(via, point);
        (path.last().copied().unwrap_or(via), 1 + path.len())
    }

    pub(super) fn route(&mut self, from: Node, target: Target) -> Vec<Node> {
        match target {
            Target::Node(node) => self.route_to(from, self.tiles[node].region.last),
            Target::Item(item) => self.route_to(from, item.point),
        }
    }

    pub(super) fn links(&self, node: Node) -> Vec<Node> {
        self.tiles[node].neighbours.keys().copied().collect()
    }

    pub(super) fn owners(&self, items: &[Item]) -> Vec<Node> {
        let ends = self.tiles.sorted_by(|tile| tile.region.last);
        items.iter().map(|item| successor(&ends, item.point)).collect()
    }

    /// The regions tile the space, and the links are exactly those that the family asks for.
    pub(super) fn check(&self) -> Result<(), String> {
        let ends = self.tiles.sorted_by(|tile| tile.region.last);
        for (node, tile) in self.tiles.iter() {
            let next = &self.tiles[successor(&ends, tile.region.last.wrapping_add(1))];
            require(tile.region.precedes(next.region), node, "regions tile the space")?;
            let others = self.tiles.iter().filter(|(other, _)| *other != node);
            let due = others
                .map(|(other, other_tile)| (other, other_tile.region))
                .filter(|(_, region)| self.family.links(tile.region, *region));
            require(tile.neighbours == due.collect(), node, "links follow the family's edges")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::super::{de_bruijn, hypercube, supervised_hypercube};
    use super::*;

    /// Compares `has_edge` with the functions themselves, on regions small enough to list.
    fn agrees_with_the_functions(family: Family, images: impl Fn(u64) -> Vec<u64>) {
        let random = &mut Random::seed_from_u64(1);
        let near = |point: u64, random: &mut Random| {
            let first = point.wrapping_sub(random.random_range(0..24));
            Interval { first, last: first.wrapping_add(random.random_range(0..12)) }
        };
        let mut answers = [0; 2];
        for round in 0..3000 {
            let start = if round % 3 == 0 { 8 } else { random.random() };
            let from = near(start, random);
            let targets = images(from.first);
            let to = near(targets[random.random_range(0..targets.len())].wrapping_add(8), random);
            if from.overlaps(to) {
                continue;
            }
            let points = (0..12).map(|i| from.first.wrapping_add(i)).filter(|&x| from.contains(x));
            let expected = from.precedes(to) || points.flat_map(&images).any(|y| to.contains(y));
            assert_eq!((family.has_edge)(from, to), expected, "{from:?} to {to:?}");
            answers[usize::from(expected)] += 1;
        }
        assert!(answers.iter().all(|&count| count > 300), "one-sided cases: {answers:?}");
    }

    #[test]
    fn hypercube_edges_flip_one_bit() {
        agrees_with_the_functions(hypercube::FAMILY, |x| (0..64).map(|i| x ^ (1 << i)).collect());
    }

    #[test]
    fn de_bruijn_edges_prepend_one_bit() {
        agrees_with_the_functions(de_bruijn::FAMILY, |x| vec![x / 2, x / 2 + (1 << 63)]);
    }

    #[test]
    fn supervised_hypercube_edges_add_a_power_of_two() {
        let images = |x: u64| (0..64).map(|i| x.wrapping_add(1 << i)).collect();
        agrees_with_the_functions(supervised_hypercube::FAMILY, images);
    }
}
