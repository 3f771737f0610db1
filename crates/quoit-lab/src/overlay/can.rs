//! CAN, by hierarchical decomposition of the unit square.
//!
//! Read as a path down the decomposition tree, a point's bits halve the width and the height in
//! turn. So a tree node, which is all points with one prefix, is a rectangle. Each peer holds a
//! leaf and is linked to the peers whose rectangles share a side with its own. A joiner halves the
//! leaf at a random point. A route goes to whichever neighbour is nearest the target.

use super::tiling::{Family, Tiling, Walk};
use super::{Cost, Interval, Item, Node, Overlay, Target, require};

const FAMILY: Family = Family { has_edge: |one, other| gap(one, other) == 1, route };

/// Packs every other bit, starting with the lowest.
fn even_bits(point: u64) -> u64 {
    let mut bits = point & 0x5555_5555_5555_5555;
    bits = (bits | bits >> 1) & 0x3333_3333_3333_3333;
    bits = (bits | bits >> 2) & 0x0f0f_0f0f_0f0f_0f0f;
    bits = (bits | bits >> 4) & 0x00ff_00ff_00ff_00ff;
    bits = (bits | bits >> 8) & 0x0000_ffff_0000_ffff;
    (bits | bits >> 16) & 0xffff_ffff
}

/// The Manhattan distance between two rectangles: 1 if they share a side, 2 if only a corner.
fn gap(one: Interval, other: Interval) -> u64 {
    let along = |axis: u32| {
        let beyond = |a: u64, b: u64| even_bits(a >> axis).saturating_sub(even_bits(b >> axis));
        beyond(one.first, other.last) + beyond(other.first, one.last)
    };
    along(0) + along(1)
}

fn route(walk: &mut Walk, target: u64) -> Option<()> {
    let remaining = |region: &Interval| gap(*region, Interval { first: target, last: target });
    while !walk.is_at(target) {
        let here = walk.here();
        let nearest = here.neighbours.values().copied().min_by_key(remaining);
        walk.step_to(nearest.filter(|next| remaining(next) < remaining(&here.region))?.first)?;
    }
    Some(())
}

pub(super) struct Can {
    tiling: Tiling,
    salt: u64,
}

impl Can {
    pub(super) fn new(seed: u64) -> Self {
        Self { tiling: Tiling::new(FAMILY, seed), salt: seed }
    }

    /// Walks down from `start` to two peers in sibling leaves, and counts the steps.
    fn find_siblings(&self, start: Node) -> (Node, Node, usize) {
        let (mut at, mut steps) = (start, 0);
        loop {
            let tile = &self.tiling.tiles[at];
            let sibling = tile.region.sibling();
            let below = tile.neighbours.iter().find(|(_, region)| sibling.overlaps(**region));
            let (&next, &region) = below.expect("siblings share a side");
            if region == sibling {
                return (at, next, steps);
            }
            (at, steps) = (next, steps + 1);
        }
    }
}

impl Overlay for Can {
    fn join(&mut self, node: Node, via: Option<Node>) -> Cost {
        let Some(via) = via else {
            self.tiling.place(node, Interval::WHOLE);
            return Cost::default();
        };
        let (holder, routing) = self.tiling.find_holder(via, node.hash(self.salt));
        let (left, right) = self.tiling.tiles[holder].region.halves();
        Cost::among_peers(routing + self.tiling.split(holder, right, node, left))
    }

    fn leave(&mut self, node: Node) -> Cost {
        if self.tiling.tiles[node].region == Interval::WHOLE {
            self.tiling.tiles.remove(node);
            return Cost::default();
        }
        let (freed, heir, mut messages) = self.find_siblings(node);
        messages += self.tiling.merge(freed, heir, self.tiling.tiles[freed].region.parent());
        if freed != node {
            messages += 1 + self.tiling.replace(node, freed);
        }
        Cost::among_peers(messages)
    }

    fn route(&mut self, from: Node, target: Target) -> Vec<Node> {
        self.tiling.route(from, target)
    }

    fn links(&self, node: Node) -> Vec<Node> {
        self.tiling.links(node)
    }

    fn owners(&self, items: &[Item]) -> Vec<Node> {
        self.tiling.owners(items)
    }

    fn check(&self) -> Result<(), String> {
        for (node, tile) in self.tiling.tiles.iter() {
            require(tile.region.is_tree_node(), node, "a region is a node of the tree")?;
        }
        self.tiling.check()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_side_is_an_edge_and_a_shared_corner_is_not() {
        let (left, right) = Interval::WHOLE.halves();
        let ((lower_left, upper_left), (lower_right, upper_right)) =
            (left.halves(), right.halves());
        for other in [upper_left, lower_right, right] {
            assert!((FAMILY.has_edge)(lower_left, other));
        }
        for other in [upper_right, lower_right.halves().1] {
            assert!(!(FAMILY.has_edge)(lower_left, other));
        }
    }
}
