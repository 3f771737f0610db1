//! Order on a circle. Positions can be compared but not subtracted, so there is no distance.

use std::sync::Arc;

use quoit_core::{NodeId, Peer, Position};

/// What a node has said about itself. Shared, because gossip copies records all the time.
pub(crate) type Record = Arc<Peer>;

/// A point on the ring, fine enough to tell apart nodes at one position.
pub(crate) type Rank<'a> = (&'a Position, NodeId);

/// A key that sorts nodes clockwise, from just after `origin` round to `origin` itself.
pub(crate) fn clockwise<'a>(origin: Rank<'_>, peer: &'a Peer) -> (bool, Rank<'a>) {
    (peer.rank() <= origin, peer.rank())
}

/// Whether a walk clockwise from `from` meets `peer` before `to`. From a node to itself is a full
/// turn.
pub(crate) fn between(from: &Peer, peer: &Peer, to: &Peer) -> bool {
    clockwise(from.rank(), peer) < clockwise(from.rank(), to)
}
