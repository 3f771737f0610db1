//! Order on a circle. Positions can be compared but not subtracted, so there is no distance.

use std::ops::Deref;
use std::sync::Arc;

use quoit_core::{NodeId, Peer, Position};
use serde::{Deserialize, Serialize};

/// What a node has said about itself. Shared, because gossip copies records all the time.
///
/// Nearly every message searches the lists by id or by position. The copies beside the pointer
/// save a cache miss for each entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Peer", into = "Arc<Peer>")]
pub(crate) struct Record {
    id: NodeId,
    prefix: Prefix,
    peer: Arc<Peer>,
}

impl Record {
    pub(crate) fn id(&self) -> NodeId {
        self.id
    }

    pub(crate) fn rank(&self) -> Rank<'_> {
        (self.prefix, &self.peer.position, self.id)
    }
}

impl From<Peer> for Record {
    fn from(peer: Peer) -> Self {
        Self { id: peer.id(), prefix: Prefix::of(&peer.position), peer: Arc::new(peer) }
    }
}

impl From<Record> for Arc<Peer> {
    fn from(record: Record) -> Self {
        record.peer
    }
}

impl Deref for Record {
    type Target = Peer;

    fn deref(&self) -> &Peer {
        &self.peer
    }
}

/// The class and the first bytes of a position. Two that differ are in the positions' order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Prefix(u64);

impl Prefix {
    pub(crate) fn of(position: &Position) -> Self {
        let mut bytes = [position.class.0, 0, 0, 0, 0, 0, 0, 0];
        bytes[1..].iter_mut().zip(position.key.as_bytes()).for_each(|(to, from)| *to = *from);
        Self(u64::from_be_bytes(bytes))
    }
}

/// A point on the ring, fine enough to tell apart nodes at one position.
pub(crate) type Rank<'a> = (Prefix, &'a Position, NodeId);

/// A key that sorts nodes clockwise, from just after `origin` round to `origin` itself.
pub(crate) fn clockwise<'a>(origin: Rank<'_>, peer: &'a Record) -> (bool, Rank<'a>) {
    (peer.rank() <= origin, peer.rank())
}

/// Whether a walk clockwise from `from` meets `peer` before `to`. From a node to itself is a full
/// turn.
pub(crate) fn between(from: &Record, peer: &Record, to: &Record) -> bool {
    clockwise(from.rank(), peer) < clockwise(from.rank(), to)
}
