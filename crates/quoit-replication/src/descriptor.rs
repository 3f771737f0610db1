//! What a range is, at one epoch.

use std::sync::Arc;

use quoit_core::{Contact, Key, NodeId, Peer, Span, Zone};
use quoit_paxos::Members;
use serde::{Deserialize, Serialize};

/// How many of its children a range remembers.
const REMEMBERED_CHILDREN: usize = 32;

quoit_core::random_id! {
    /// Names a range. At a split the lower half keeps it, so a range's start never changes.
    RangeId
}

quoit_core::counter! {
    /// Counts the splits and member changes of a range and its ancestors. Of two descriptors that
    /// hold one key, the higher epoch is the newer.
    Epoch
}

/// One replica of a range.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// The node that holds it.
    pub contact: Contact,
    /// That node's zone.
    pub zone: Zone,
    /// The epoch that added it. A node that is dropped and added again is a different replica, and
    /// nothing said by or to the old one counts for the new.
    pub since: Epoch,
    /// Whether it votes, or is still being copied to.
    pub is_voter: bool,
}

impl Member {
    pub(crate) fn learner(peer: &Peer, since: Epoch) -> Self {
        Self { contact: peer.contact.clone(), zone: peer.zone.clone(), since, is_voter: false }
    }

    /// The id of the node that holds it.
    pub fn id(&self) -> NodeId {
        self.contact.id
    }
}

/// A range's span and members. Only the range's log changes them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    /// Which range.
    pub id: RangeId,
    /// Which state of it.
    pub epoch: Epoch,
    /// Its keys.
    pub span: Span,
    /// Its replicas, on different nodes.
    pub members: Vec<Member>,
}

impl Descriptor {
    /// The replica on `node`.
    pub fn member(&self, node: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.id() == node)
    }

    /// The members that vote.
    pub fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_voter)
    }

    /// Whether the replica that `node` got at epoch `since` had been dropped by this epoch.
    pub(crate) fn has_dropped(&self, node: NodeId, since: Epoch) -> bool {
        since <= self.epoch && self.member(node).is_none_or(|member| member.since != since)
    }

    /// Roughly its size in a message.
    pub(crate) fn bytes(&self) -> usize {
        let bounds = self.span.end.iter().chain([&self.span.start]);
        bounds.map(|key| key.as_bytes().len()).sum::<usize>() + 64 * self.members.len()
    }

    pub(crate) fn paxos_members(&self) -> Members {
        let ids =
            |votes| self.members.iter().filter(move |it| it.is_voter == votes).map(Member::id);
        Members { voters: ids(true).collect(), learners: ids(false).collect() }
    }
}

/// A descriptor, and the ranges lately split off it.
///
/// A replica may have accepted a split and never heard that it was chosen. It may then hold one of
/// the only copies of the child, so before a snapshot or a removal wipes it, it looks for the child
/// here and applies the split first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    pub(crate) descriptor: Arc<Descriptor>,
    pub(crate) children: Vec<RangeId>,
}

impl Lineage {
    pub(crate) fn new(descriptor: Descriptor) -> Self {
        Self { descriptor: Arc::new(descriptor), children: Vec::new() }
    }

    pub(crate) fn change_members(&mut self, members: Vec<Member>) {
        let descriptor = Arc::make_mut(&mut self.descriptor);
        descriptor.epoch = descriptor.epoch.next();
        descriptor.members = members;
    }

    /// Keeps the keys before `at`, and gives the rest to `child`.
    pub(crate) fn split(&mut self, at: &Key, child: RangeId) -> Self {
        let descriptor = Arc::make_mut(&mut self.descriptor);
        let (lower, upper) = descriptor.span.split_at(at);
        descriptor.epoch = descriptor.epoch.next();
        descriptor.span = lower;
        self.children.insert(0, child);
        self.children.truncate(REMEMBERED_CHILDREN);
        Self::new(Descriptor { id: child, span: upper, ..descriptor.clone() })
    }
}
