//! Chord, with tables that are exact after every join and leave.
//!
//! A node stands at a random point and holds the keys from its predecessor up to that point. Its
//! finger `i` is the successor of its point plus `2^i`, so each hop at least halves the distance
//! that is left. A node also knows who points at it, to tell them when that must change.
//!
//! The churn experiment has a second Chord, which only approaches these tables, by stabilization.

use std::collections::BTreeSet;

use super::node::{Tables, successor};
use super::{Cost, Interval, Item, MAX_HOPS, Node, Overlay, Target, require};

const FINGERS: usize = u64::BITS as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Peer {
    node: Node,
    point: u64,
}

#[derive(Debug)]
struct Table {
    me: Peer,
    predecessor: Peer,
    /// Nearest first, without `me`.
    successors: Vec<Node>,
    fingers: [Peer; FINGERS],
    /// The other nodes that have this one as a finger.
    incoming: BTreeSet<Node>,
    items: BTreeSet<Item>,
}

impl Table {
    fn alone(me: Peer) -> Self {
        let (successors, incoming, items) = Default::default();
        Self { me, predecessor: me, successors, fingers: [me; FINGERS], incoming, items }
    }

    fn region(&self) -> Interval {
        Interval::after(self.predecessor.point, self.me.point)
    }
}

/// The point whose successor is this finger of the node at `point`.
fn start(point: u64, finger: usize) -> u64 {
    point.wrapping_add(1 << finger)
}

/// A Chord ring that stores keys.
#[derive(Debug)]
pub struct Chord {
    tables: Tables<Table>,
    successors: usize,
    salt: u64,
}

impl Chord {
    /// An empty ring whose nodes keep log₂ `planned_size` successors.
    pub fn new(planned_size: usize, seed: u64) -> Self {
        Self { tables: Tables::new(), successors: planned_size.max(2).ilog2() as usize, salt: seed }
    }

    /// Routes an item to its owner, which keeps it.
    pub fn put(&mut self, from: Node, item: Item) {
        let (owner, _) = self.find(from, item.point);
        self.tables[owner.node].items.insert(item);
    }

    /// The items that a node holds.
    pub fn items(&self, node: Node) -> &BTreeSet<Item> {
        &self.tables[node].items
    }

    fn route_to(&self, from: Node, point: u64) -> Vec<Node> {
        let (mut table, mut path) = (&self.tables[from], Vec::new());
        while !table.region().contains(point) && path.len() < MAX_HOPS {
            let next = table.fingers[point.wrapping_sub(table.me.point).ilog2() as usize].node;
            path.push(next);
            table = &self.tables[next];
        }
        path
    }

    /// The successor of `point`, and the messages it takes to ask `via`, route and answer.
    fn find(&self, via: Node, point: u64) -> (Peer, usize) {
        let path = self.route_to(via, point);
        (self.tables[*path.last().unwrap_or(&via)].me, path.len() + 2)
    }

    /// Points the fingers of `node` that start in `region` at `peer`. Returns whether any did.
    fn redirect(&mut self, node: Node, region: Interval, peer: Peer) -> bool {
        let Table { me, fingers: old, .. } = self.tables[node];
        let new = std::array::from_fn(|finger| {
            if region.contains(start(me.point, finger)) { peer } else { old[finger] }
        });
        self.set_fingers(node, new);
        new != old
    }

    fn set_fingers(&mut self, node: Node, fingers: [Peer; FINGERS]) {
        for old in std::mem::replace(&mut self.tables[node].fingers, fingers) {
            self.tables[old.node].incoming.remove(&node);
        }
        for new in fingers.iter().filter(|new| new.node != node) {
            self.tables[new.node].incoming.insert(node);
        }
    }

    /// Looks up each finger, starting from the `hints`: the predecessor's fingers, which are
    /// expected to be a constant number of hops short.
    fn find_fingers(&mut self, me: Peer, hints: [Peer; FINGERS]) -> usize {
        let (mut fingers, mut messages) = (self.tables[me.node].fingers, 0);
        for finger in 1..FINGERS {
            let (point, previous) = (start(me.point, finger), fingers[finger - 1]);
            fingers[finger] = if Interval::after(me.point, previous.point).contains(point) {
                previous
            } else {
                let (peer, cost) = self.find(hints[finger].node, point);
                messages += cost;
                peer
            };
        }
        self.set_fingers(me.node, fingers);
        messages
    }

    /// Each node from `node` backwards rebuilds its successor list from its successor's, and sends
    /// the result on. It ends at the first list that is unchanged.
    fn mend_successor_lists(&mut self, mut node: Node) -> usize {
        let mut messages = 0;
        loop {
            let next = self.tables[node].fingers[0].node;
            let ahead = std::iter::once(next).chain(self.tables[next].successors.iter().copied());
            let list: Vec<Node> = ahead.take_while(|&n| n != node).take(self.successors).collect();
            messages += 1;
            if self.tables[node].successors == list {
                return messages;
            }
            self.tables[node].successors = list;
            node = self.tables[node].predecessor.node;
        }
    }

    /// Moves the fingers that point into `region` from its old holder to `peer`.
    fn hand_over_incoming(&mut self, holder: Node, region: Interval, peer: Peer) -> usize {
        let origins: Vec<Node> = self.tables[holder].incoming.iter().copied().collect();
        origins.into_iter().filter(|&origin| self.redirect(origin, region, peer)).count()
    }
}

impl Overlay for Chord {
    fn join(&mut self, node: Node, via: Option<Node>) -> Cost {
        let me = Peer { node, point: node.hash(self.salt) };
        self.tables.insert(node, Table::alone(me));
        let Some(via) = via else { return Cost::default() };

        // The successor's answer brings the predecessor and the keys.
        let (next, mut messages) = self.find(via, me.point);
        let predecessor = std::mem::replace(&mut self.tables[next.node].predecessor, me);
        let region = Interval::after(predecessor.point, me.point);
        let items = &mut self.tables[next.node].items;
        self.tables[node].items =
            items.extract_if(.., |item| region.contains(item.point)).collect();
        self.tables[node].predecessor = predecessor;
        self.set_fingers(node, [next; FINGERS]);
        self.redirect(node, region, me);

        self.redirect(next.node, region, me);
        messages += self.hand_over_incoming(next.node, region, me);
        messages += 1 + self.find_fingers(me, self.tables[predecessor.node].fingers);
        Cost::among_peers(messages + self.mend_successor_lists(node))
    }

    fn leave(&mut self, node: Node) -> Cost {
        let Table { me, predecessor, fingers, .. } = self.tables[node];
        let (next, region) = (fingers[0], self.tables[node].region());
        let mut messages = self.hand_over_incoming(node, region, next);

        // Each finger hears that the node has gone; the successor gets the keys with that.
        let told: BTreeSet<Node> = fingers.iter().map(|finger| finger.node).collect();
        messages += told.into_iter().filter(|&finger| finger != node).count();
        self.set_fingers(node, [me; FINGERS]);
        let mut items = self.tables.remove(node).items;
        if next != me {
            self.tables[next.node].predecessor = predecessor;
            self.tables[next.node].items.append(&mut items);
            messages += self.mend_successor_lists(predecessor.node);
        }
        Cost::among_peers(messages)
    }

    fn route(&mut self, from: Node, target: Target) -> Vec<Node> {
        match target {
            Target::Node(node) => self.route_to(from, node.hash(self.salt)),
            Target::Item(item) => self.route_to(from, item.point),
        }
    }

    fn links(&self, node: Node) -> Vec<Node> {
        let table = &self.tables[node];
        let peers = table.fingers.iter().chain([&table.predecessor]).map(|peer| peer.node);
        peers.chain(table.successors.iter().copied()).collect()
    }

    fn owners(&self, items: &[Item]) -> Vec<Node> {
        let ring = self.tables.sorted_by(|table| table.me.point);
        items.iter().map(|item| successor(&ring, item.point)).collect()
    }

    fn check(&self) -> Result<(), String> {
        let ring = self.tables.sorted_by(|table| table.me.point);
        for (place, &(point, node)) in ring.iter().enumerate() {
            let table = &self.tables[node];
            let ahead = |steps: usize| ring[(place + steps) % ring.len()].1;
            require(table.predecessor.node == ahead(ring.len() - 1), node, "the predecessor")?;
            let successors = (1..ring.len()).map(ahead).take(self.successors);
            require(successors.eq(table.successors.iter().copied()), node, "the successor list")?;
            let fingers = (0..FINGERS).map(|finger| successor(&ring, start(point, finger)));
            require(fingers.eq(table.fingers.map(|peer| peer.node)), node, "the fingers")?;
            let origins = self
                .tables
                .iter()
                .filter(|(origin, other)| *origin != node && other.fingers.contains(&table.me));
            let origins = origins.map(|(origin, _)| origin);
            require(origins.eq(table.incoming.iter().copied()), node, "the incoming fingers")?;
            let owned = table.items.iter().all(|item| successor(&ring, item.point) == node);
            require(owned, node, "keys are at their successor")?;
        }
        Ok(())
    }
}
