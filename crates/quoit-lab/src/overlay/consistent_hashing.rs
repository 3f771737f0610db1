//! Regions by consistent hashing: a node holds the ring from its predecessor up to its own point.
//!
//! The dynamic hypercube and the dynamic de Bruijn graph join and leave this way.

use super::tiling::{Family, Tiling};
use super::{Cost, Interval, Item, Node, Overlay, Target, require};

pub(super) struct Hashed {
    tiling: Tiling,
    salt: u64,
}

impl Hashed {
    pub(super) fn new(family: Family, seed: u64) -> Self {
        Self { tiling: Tiling::new(family, seed), salt: seed }
    }
}

impl Overlay for Hashed {
    fn join(&mut self, node: Node, via: Option<Node>) -> Cost {
        let point = node.hash(self.salt);
        let Some(via) = via else {
            self.tiling.place(node, Interval::after(point, point));
            return Cost::default();
        };
        let (successor, routing) = self.tiling.find_holder(via, point);
        let region = self.tiling.tiles[successor].region;
        let (kept, given) =
            (Interval::after(point, region.last), Interval { last: point, ..region });
        Cost::among_peers(routing + self.tiling.split(successor, kept, node, given))
    }

    fn leave(&mut self, node: Node) -> Cost {
        let tile = &self.tiling.tiles[node];
        let Some((successor, region)) = tile.neighbour_at(tile.region.last.wrapping_add(1)) else {
            self.tiling.tiles.remove(node);
            return Cost::default();
        };
        let union = Interval { first: tile.region.first, last: region.last };
        Cost::among_peers(self.tiling.merge(node, successor, union))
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
            require(tile.region.last == node.hash(self.salt), node, "a region ends at its hash")?;
        }
        self.tiling.check()
    }
}
