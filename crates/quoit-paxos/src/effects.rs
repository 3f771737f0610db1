//! What a replica asks of its owner.

use quoit_core::NodeId;

use crate::{Accepted, Ballot, Message, Slot};

/// A change to what a replica keeps on disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write<E> {
    /// Replace the promise.
    Promise(Ballot),
    /// Set one slot of the log.
    Entry(Slot, Accepted<E>),
    /// Drop one slot of the log.
    Discard(Slot),
}

/// Collected over any number of calls, and drained by the owner.
///
/// Writes must reach the disk in order, and in order with those of the state machine: an
/// acknowledgement also vouches that every entry its sender knew to be chosen has been applied.
#[derive(Debug)]
pub struct Effects<E> {
    /// Changes to store.
    pub writes: Vec<Write<E>>,
    /// Messages that may leave at once.
    pub send: Vec<(NodeId, Message<E>)>,
    /// Messages that may leave only when every write so far is synced. Some are addressed to the
    /// replica itself, which is how its own vote waits for the disk like any other.
    pub send_after_sync: Vec<(NodeId, Message<E>)>,
    /// Members that need entries the log no longer holds. Repeated until they have a snapshot.
    pub need_snapshot: Vec<NodeId>,
}

impl<E> Default for Effects<E> {
    fn default() -> Self {
        Self {
            writes: Vec::new(),
            send: Vec::new(),
            send_after_sync: Vec::new(),
            need_snapshot: Vec::new(),
        }
    }
}
