//! PRR: prefix routing with published pointers, after Plaxton, Rajaraman and Richa.
//!
//! A peer has an id that is independent of its label. It *publishes* the id by routing towards the
//! id's root and leaving, at each node on the way, a pointer to the node before. A message for the
//! peer heads for the same root, and turns down the pointers as soon as it meets one. The routes of
//! two nearby peers tend to meet early, which keeps the expected stretch constant.
//!
//! The survey does not define the full scheme's auxiliary neighbours, so there are none here. It
//! has no keys either: a key is kept at its root.

use std::collections::{BTreeMap, BTreeSet};

use super::mesh::Mesh;
use super::node::Tables;
use super::{Cost, Item, MAX_HOPS, Node, Overlay, Target, require};

#[derive(Clone, Copy, PartialEq)]
struct Pointer {
    /// Towards the peer; `None` at the peer itself.
    down: Option<Node>,
    /// Where the publication went next, so that it can be taken back; `None` at the root.
    up: Option<Node>,
}

pub(super) struct Prr {
    mesh: Mesh,
    pointers: Tables<BTreeMap<u64, Pointer>>,
    id_salt: u64,
}

impl Prr {
    pub(super) fn new(seed: u64) -> Self {
        Self { mesh: Mesh::new(seed), pointers: Tables::new(), id_salt: !seed }
    }

    fn id(&self, peer: Node) -> u64 {
        peer.hash(self.id_salt)
    }

    /// The pointers to `peer` that its route to its root leaves behind.
    fn trail(&self, peer: Node) -> Vec<(Node, Pointer)> {
        let mut path = self.mesh.route_to_root(peer, self.id(peer));
        path.insert(0, peer);
        let pointer = |step: usize| Pointer {
            down: step.checked_sub(1).map(|before| path[before]),
            up: path.get(step + 1).copied(),
        };
        path.iter().enumerate().map(|(step, node)| (*node, pointer(step))).collect()
    }

    fn publish(&mut self, peer: Node) {
        let id = self.id(peer);
        for (node, pointer) in self.trail(peer) {
            self.pointers[node].insert(id, pointer);
            self.mesh.messages += usize::from(pointer.up.is_some());
        }
    }

    fn unpublish(&mut self, peer: Node) {
        let (id, mut at) = (self.id(peer), peer);
        while let Some(Pointer { up: Some(up), .. }) = self.pointers[at].remove(&id) {
            self.mesh.messages += 1;
            at = up;
        }
    }

    /// Sends word down the pointers for `id`, and returns the peer it reaches.
    fn notify(&mut self, from: Node, id: u64) -> Node {
        let path = self.route_to_peer(from, id);
        self.mesh.messages += path.len();
        path.last().copied().unwrap_or(from)
    }

    fn route_to_peer(&self, from: Node, id: u64) -> Vec<Node> {
        let next = |&at: &Node| match self.pointers[at].get(&id) {
            Some(pointer) => pointer.down,
            None => self.mesh.tables[at].next_hop(id),
        };
        std::iter::successors(Some(from), next).skip(1).take(MAX_HOPS).collect()
    }
}

impl Overlay for Prr {
    fn join(&mut self, node: Node, via: Option<Node>) -> Cost {
        self.pointers.insert(node, BTreeMap::new());
        let mut diverted = BTreeSet::from([node]);
        for adopter in self.mesh.join(node, via) {
            for (id, pointer) in self.pointers[adopter].clone() {
                if pointer.up != self.mesh.tables[adopter].next_hop(id) {
                    diverted.insert(self.notify(adopter, id));
                }
            }
        }
        for peer in diverted {
            self.unpublish(peer);
            self.publish(peer);
        }
        Cost::among_peers(self.mesh.take_messages())
    }

    fn leave(&mut self, node: Node) -> Cost {
        let ids: Vec<u64> = self.pointers[node].keys().copied().collect();
        let diverted: Vec<Node> = ids.into_iter().map(|id| self.notify(node, id)).collect();
        for &peer in &diverted {
            self.unpublish(peer);
        }
        self.pointers.remove(node);
        self.mesh.leave(node);
        for peer in diverted.into_iter().filter(|&peer| peer != node) {
            self.publish(peer);
        }
        Cost::among_peers(self.mesh.take_messages())
    }

    fn route(&mut self, from: Node, target: Target) -> Vec<Node> {
        match target {
            Target::Node(peer) => self.route_to_peer(from, self.id(peer)),
            Target::Item(item) => self.mesh.route_to_root(from, item.point),
        }
    }

    fn links(&self, node: Node) -> Vec<Node> {
        let neighbours = self.mesh.tables[node].neighbours().map(|peer| peer.node);
        neighbours.chain(self.pointers[node].values().filter_map(|pointer| pointer.down)).collect()
    }

    fn owners(&self, items: &[Item]) -> Vec<Node> {
        self.mesh.roots(items)
    }

    /// A node has a pointer to a peer exactly when the peer is below it in the tree of its id.
    fn check(&self) -> Result<(), String> {
        self.mesh.check()?;
        let mut due: BTreeMap<Node, BTreeMap<u64, Pointer>> = BTreeMap::new();
        for (peer, _) in self.pointers.iter() {
            for (node, pointer) in self.trail(peer) {
                due.entry(node).or_default().insert(self.id(peer), pointer);
            }
        }
        let mut held = self.pointers.iter();
        held.try_for_each(|(node, held)| require(*held == due[&node], node, "the pointers"))
    }
}
