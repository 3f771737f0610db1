//! The neighbour tables of prefix routing, under both PRR and LAND.
//!
//! Every node has a random label. Its row `i` holds, for each digit, the physically closest node
//! whose label shares its first `i` digits and goes on with that one. A route fixes one digit at a
//! time. Early hops have many candidates and are short; each later one is about twice as long.
//!
//! Where no label has the wanted digit, a route takes the digit that differs least. Every node
//! sees the same gaps, so all routes for one id end at one *root*: the label with the least XOR.
//!
//! The survey leaves upkeep to a nearest-neighbour search by Hildrum and others. Here each node
//! also records who points at it and how far their subtrees reach, which makes that search exact:
//! see [`mesh_search`](super::mesh_search).

use std::collections::{BTreeMap, BTreeSet};

use super::node::Tables;
use super::{Item, MAX_HOPS, Node, require};

pub(super) const DIGIT_BITS: usize = 2;
/// With base 4 in the plane, one more digit doubles the distance to the closest match.
pub(super) const BASE: usize = 1 << DIGIT_BITS;

pub(super) fn digit(label: u64, row: usize) -> usize {
    (label << (row * DIGIT_BITS) >> (64 - DIGIT_BITS)) as usize
}

/// How many leading digits two labels have in common.
pub(super) fn shared_digits(one: u64, other: u64) -> usize {
    (one ^ other).leading_zeros() as usize / DIGIT_BITS
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Peer {
    pub(super) node: Node,
    pub(super) label: u64,
}

#[derive(Default)]
pub(super) struct Row {
    /// The slot of the node's own digit is empty.
    pub(super) slots: [Option<Peer>; BASE],
    /// The nodes that point here from this row, each with its own `reach` in this row.
    pub(super) children: BTreeMap<Peer, f64>,
    /// No node whose route arrives here before this row is farther away.
    pub(super) reach: f64,
}

pub(super) struct Table {
    pub(super) me: Peer,
    pub(super) rows: Vec<Row>,
}

impl Table {
    /// The next node towards the root of `id`, or `None` at the root.
    pub(super) fn next_hop(&self, id: u64) -> Option<Node> {
        self.rows.iter().enumerate().find_map(|(index, row)| {
            let candidates = row.slots.iter().flatten().chain([&self.me]);
            let best = candidates.min_by_key(|peer| digit(peer.label ^ id, index))?;
            (*best != self.me).then_some(best.node)
        })
    }

    pub(super) fn neighbours(&self) -> impl Iterator<Item = Peer> {
        self.rows.iter().flat_map(|row| row.slots).flatten()
    }

    /// What `reach` should be in this row, from the children in the rows above it.
    pub(super) fn reach(&self, row: usize) -> f64 {
        let children = self.rows.iter().take(row).flat_map(|row| &row.children);
        children.map(|(child, reach)| self.me.node.distance(child.node) + reach).fold(0.0, f64::max)
    }

    fn row_mut(&mut self, row: usize) -> &mut Row {
        if self.rows.len() <= row {
            self.rows.resize_with(row + 1, Row::default);
        }
        &mut self.rows[row]
    }
}

pub(super) struct Mesh {
    pub(super) tables: Tables<Table>,
    /// Sent since [`Mesh::take_messages`], here and by the overlay on top.
    pub(super) messages: usize,
    /// The nodes whose `reach` may be out of date.
    unsettled: BTreeSet<Node>,
    salt: u64,
}

impl Mesh {
    pub(super) fn new(seed: u64) -> Self {
        Self { tables: Tables::new(), messages: 0, unsettled: BTreeSet::new(), salt: seed }
    }

    pub(super) fn peer(&self, node: Node) -> Peer {
        Peer { node, label: node.hash(self.salt) }
    }

    pub(super) fn take_messages(&mut self) -> usize {
        std::mem::take(&mut self.messages)
    }

    /// Returns the members that now point at the new node.
    pub(super) fn join(&mut self, node: Node, via: Option<Node>) -> Vec<Node> {
        let me = self.peer(node);
        let (neighbours, adopters) = via.map(|via| self.survey(me, via)).unwrap_or_default();
        self.tables.insert(node, Table { me, rows: Vec::new() });
        for neighbour in neighbours {
            self.point(me, neighbour, Some(neighbour));
        }
        for &adopter in &adopters {
            self.point(adopter, me, Some(me));
        }
        self.messages += adopters.len();
        self.settle();
        adopters.into_iter().map(|adopter| adopter.node).collect()
    }

    pub(super) fn leave(&mut self, node: Node) {
        let me = self.peer(node);
        for (child, substitute) in self.find_substitutes(me) {
            self.point(child, me, substitute);
        }
        for neighbour in self.tables[node].neighbours().collect::<Vec<_>>() {
            self.point(me, neighbour, None);
        }
        self.tables.remove(node);
        self.unsettled.remove(&node);
        self.settle();
    }

    /// Puts `to` in the slot of `from` that `like` belongs in, and tells the old and new occupant.
    fn point(&mut self, from: Peer, like: Peer, to: Option<Peer>) {
        let index = shared_digits(from.label, like.label);
        let row = self.tables[from.node].row_mut(index);
        let old = std::mem::replace(&mut row.slots[digit(like.label, index)], to);
        let reach = row.reach;
        if let Some(old) = old {
            self.tables[old.node].rows[index].children.remove(&from);
        }
        if let Some(new) = to {
            self.tables[new.node].row_mut(index).children.insert(from, reach);
        }
        self.messages += old.iter().chain(&to).count();
        self.unsettled.extend(old.iter().chain(&to).chain([&from]).map(|peer| peer.node));
    }

    /// Passes changes of `reach` up the trees, one row after another.
    fn settle(&mut self) {
        let mut index = 0;
        while !self.unsettled.is_empty() {
            self.unsettled.retain(|&node| index < self.tables[node].rows.len());
            for node in self.unsettled.clone() {
                let table = &mut self.tables[node];
                let (me, reach) = (table.me, table.reach(index));
                if std::mem::replace(&mut table.rows[index].reach, reach) == reach {
                    continue;
                }
                for parent in table.rows[index].slots.into_iter().flatten() {
                    self.tables[parent.node].rows[index].children.insert(me, reach);
                    self.unsettled.insert(parent.node);
                    self.messages += 1;
                }
            }
            index += 1;
        }
    }

    pub(super) fn route_to_root(&self, from: Node, id: u64) -> Vec<Node> {
        let nodes = std::iter::successors(Some(from), |&at| self.tables[at].next_hop(id));
        nodes.skip(1).take(MAX_HOPS).collect()
    }

    pub(super) fn roots(&self, items: &[Item]) -> Vec<Node> {
        let sorted = self.tables.sorted_by(|table| table.me.label);
        let root = |item: &Item| {
            let mut left = &sorted[..];
            while let [(first, _), .., (last, _)] = left {
                let bit = 1 << (first ^ last).ilog2();
                let (low, high) = left.split_at(left.partition_point(|(at, _)| at & bit == 0));
                left = if item.point & bit == 0 { low } else { high };
            }
            left[0].1
        };
        items.iter().map(root).collect()
    }

    /// Every slot that can be filled holds the closest match, and knows of it.
    pub(super) fn check(&self) -> Result<(), String> {
        for (node, table) in self.tables.iter() {
            let mut closest = BTreeMap::new();
            for (_, Table { me: other, .. }) in self.tables.iter().filter(|(n, _)| *n != node) {
                let row = shared_digits(table.me.label, other.label);
                let best = closest.entry((row, digit(other.label, row))).or_insert(*other);
                if node.distance(other.node) < node.distance(best.node) {
                    *best = *other;
                }
            }
            require(table.neighbours().eq(closest.into_values()), node, "the closest matches")?;
            for (index, row) in table.rows.iter().enumerate() {
                let children = self.tables.iter().filter_map(|(_, other)| {
                    let row = other.rows.get(index)?;
                    row.slots.contains(&Some(table.me)).then(|| (other.me, other.reach(index)))
                });
                require(row.children == children.collect(), node, "the children and their reach")?;
            }
        }
        Ok(())
    }
}
