//! Finding nearby nodes in the prefix mesh, by messages alone.
//!
//! The routes of all nodes towards one label form a forest. Its roots share the most digits with
//! the label, and a node's level is the number it shares. A search walks down that forest, nearest
//! subtree first. It knows how far each subtree reaches, so by the triangle inequality it can skip
//! those that cannot matter. In a growth-bounded metric few of each level remain.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::Node;
use super::mesh::{Mesh, Peer, digit, shared_digits};

/// A node that a search has heard of, and the subtree below it.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub(super) peer: Peer,
    /// The digits it shares with the label. Those below it share fewer.
    pub(super) level: usize,
    /// From the searcher.
    pub(super) distance: f64,
    /// From the closest node of a higher level; infinite if there is none.
    pub(super) to_parent: f64,
    /// No node below it is farther from it.
    pub(super) reach: f64,
}

impl Found {
    /// No node of the subtree is closer to the searcher.
    pub(super) fn nearest_below(&self) -> f64 {
        (self.distance - self.reach).max(0.0)
    }
}

impl Mesh {
    /// Shows `visit` the roots of the forest of `label`, and the children of each node for which it
    /// returns true. The `searcher` starts by asking the member `via`.
    pub(super) fn search(
        &mut self,
        searcher: Node,
        via: Node,
        label: u64,
        mut visit: impl FnMut(&Found) -> bool,
    ) {
        let describe = |peer: Peer, to_parent, reach| {
            let (level, distance) =
                (shared_digits(peer.label, label), searcher.distance(peer.node));
            Found { peer, level, distance, to_parent, reach }
        };
        let (roots, level) = self.find_roots(via, label);
        let reach = |root: &Peer| self.tables[root.node].reach(level);
        let mut heard: Vec<Found> =
            roots.iter().map(|root| describe(*root, f64::INFINITY, reach(root))).collect();
        let (mut queue, mut queued) = (BinaryHeap::new(), 0);
        loop {
            // Floats that are not negative are in the order of their bits.
            let ranks = (queued..heard.len()).map(|i| (heard[i].nearest_below().to_bits(), i));
            queue.extend(ranks.map(Reverse));
            queued = heard.len();
            let Some(Reverse((_, index))) = queue.pop() else { return };
            let parent = heard[index];
            if visit(&parent) && parent.reach > 0.0 {
                self.messages += 2;
                let rows = self.tables[parent.peer.node].rows.iter().take(parent.level);
                heard.extend(rows.flat_map(|row| &row.children).map(|(child, reach)| {
                    describe(*child, child.node.distance(parent.peer.node), *reach)
                }));
            }
        }
    }

    /// Routes to one node of the highest level, which tells the others by multicast.
    fn find_roots(&mut self, via: Node, label: u64) -> (Vec<Peer>, usize) {
        let path = self.route_to_root(via, label);
        let first = self.tables[*path.last().unwrap_or(&via)].me;
        let level = shared_digits(first.label, label);
        let (mut roots, mut pending) = (Vec::new(), vec![(first, level)]);
        while let Some((root, from_row)) = pending.pop() {
            roots.push(root);
            for (index, row) in self.tables[root.node].rows.iter().enumerate().skip(from_row) {
                pending.extend(row.slots.iter().flatten().map(|peer| (*peer, index + 1)));
            }
        }
        self.messages += path.len() + 2 * roots.len();
        (roots, level)
    }

    /// For a joiner: its neighbours, and the members to which it is closer than the one they have.
    pub(super) fn survey(&mut self, me: Peer, via: Node) -> (Vec<Peer>, Vec<Peer>) {
        let slot = |peer: &Peer| {
            let row = shared_digits(me.label, peer.label);
            (row, digit(peer.label, row))
        };
        // Any root's table shows which slots can be filled, and is a first guess for each.
        let path = self.route_to_root(via, me.label);
        let root = *path.last().unwrap_or(&via);
        self.messages += path.len() + 1;
        let guess = |peer: Peer| (slot(&peer), (me.node.distance(peer.node), peer));
        let mut closest: BTreeMap<_, _> = self.tables[root].neighbours().map(guess).collect();
        let mut adopters = Vec::new();
        self.search(me.node, root, me.label, |found| {
            let best = closest.entry(slot(&found.peer)).or_insert((found.distance, found.peer));
            if found.distance < best.0 {
                *best = (found.distance, found.peer);
            }
            if found.distance < found.to_parent {
                adopters.push(found.peer);
            }
            // An adopter is within `reach` of both its subtree's top and its old neighbour.
            let mut slots_below = closest.range(..(found.level, 0));
            found.distance < 2.0 * found.reach
                || slots_below.any(|(_, (distance, _))| found.nearest_below() < *distance)
        });
        (closest.into_values().map(|(_, peer)| peer).collect(), adopters)
    }

    /// For a leaver: each node that points at it, and the closest node that can take its place.
    pub(super) fn find_substitutes(&mut self, me: Peer) -> Vec<(Peer, Option<Peer>)> {
        let children = self.tables[me.node].rows.iter().flat_map(|row| row.children.keys());
        let mut wanted: Vec<_> = children.map(|child| (*child, None, f64::INFINITY)).collect();
        self.search(me.node, me.node, me.label, |found| {
            let mut may_hold_better = false;
            for (child, substitute, best) in &mut wanted {
                let level = shared_digits(child.label, me.label) + 1;
                let distance = child.node.distance(found.peer.node);
                if found.peer != me && found.level >= level && distance < *best {
                    (*substitute, *best) = (Some(found.peer), distance);
                }
                may_hold_better |= found.level > level && distance - found.reach < *best;
            }
            may_hold_better
        });
        wanted.into_iter().map(|(child, substitute, _)| (child, substitute)).collect()
    }

    /// The members within `radius` of `member` whose labels share `digits` digits with `label`.
    pub(super) fn matches_within(
        &mut self,
        member: Node,
        radius: f64,
        label: u64,
        digits: usize,
    ) -> Vec<Peer> {
        let mut matches = Vec::new();
        self.search(member, member, label, |found| {
            if found.level >= digits && found.distance <= radius {
                matches.push(found.peer);
            }
            found.level > digits && found.nearest_below() <= radius
        });
        matches
    }
}
