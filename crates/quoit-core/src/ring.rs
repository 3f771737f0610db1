//! Places on the ring, and what the overlay tells the layers below it.

use serde::{Deserialize, Serialize};

use crate::{Contact, Incarnation, Key, NodeId, Zone};

/// Which copy of the key space a position is in. Always less than the replication factor.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Class(pub u8);

/// A place on the ring. Keys are never hashed, so neighbouring keys have neighbouring places.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position {
    /// Compared first.
    pub class: Class,
    /// Compared second.
    pub key: Key,
}

/// Orders what a node has said about itself, across restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PositionVersion {
    /// The start during which it was said.
    pub incarnation: Incarnation,
    /// Changes since that start.
    pub changes: u64,
}

/// A node as the ring knows it.
///
/// Nodes stand in the order of [`Peer::rank`], and each owns the positions from its own up to the
/// next node's. Of nodes at one position, the last owns it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    /// How to reach it.
    pub contact: Contact,
    /// Its zone.
    pub zone: Zone,
    /// Where it stands.
    pub position: Position,
    /// Of two records of one node, the higher version is true.
    pub version: PositionVersion,
}

impl Peer {
    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.contact.id
    }

    /// What orders nodes on the ring.
    pub fn rank(&self) -> (&Position, NodeId) {
        (&self.position, self.contact.id)
    }
}

/// The live nodes that one node knows of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbourhood {
    /// The node itself.
    pub me: Peer,
    /// Nearest first, without `me`. On a small ring a node may be in both lists.
    pub predecessors: Vec<Peer>,
    /// Nearest first, without `me`.
    pub successors: Vec<Peer>,
    /// Nodes drawn at random from the whole ring. Some may have died.
    pub sample: Vec<Peer>,
}

/// The answer to a lookup, as the owner itself gave it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    /// The node that owns the position.
    pub peer: Peer,
    /// The nodes the lookup visited after the one that asked, the owner last.
    pub path: Vec<NodeId>,
}
