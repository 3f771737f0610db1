//! The streams of notices to all other nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use quoit_core::{Incarnation, NodeId, Time};

use super::Io;
use super::link::{Link, Verdict};
use crate::Topic;
use crate::message::{Notice, StreamId};
use crate::roster::Member;

/// One run of a node.
pub(super) type Run = (NodeId, Incarnation);

fn run_of(member: &Member) -> Run {
    (member.contact.id, member.incarnation)
}

pub(super) struct Links {
    links: BTreeMap<Run, Link>,
    last_stream: StreamId,
}

impl Links {
    pub(super) fn new(incarnation: Incarnation) -> Self {
        Self { links: BTreeMap::new(), last_stream: StreamId { incarnation, serial: 0 } }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.links.is_empty()
    }

    pub(super) fn push(&mut self, now: Time, to: &Member, notice: &Arc<Notice>) {
        let open = || {
            self.last_stream.serial += 1;
            Link::new(to.clone(), self.last_stream)
        };
        self.links.entry(run_of(to)).or_insert_with(open).push(now, notice);
    }

    pub(super) fn acknowledge(
        &mut self,
        now: Time,
        from: NodeId,
        stream: StreamId,
        next: u64,
        has_hole: bool,
    ) {
        let runs = (from, Incarnation(0))..=(from, Incarnation(u64::MAX));
        if let Some((_, link)) = self.links.range_mut(runs).find(|(_, it)| it.stream == stream) {
            link.acknowledge(now, next, has_hole);
        }
    }

    pub(super) fn is_any_congested(&self, members: &[Member]) -> bool {
        members.iter().any(|member| self.links.get(&run_of(member)).is_some_and(Link::is_congested))
    }

    /// The nodes that are taken for dead.
    pub(super) fn dead(&self) -> Vec<Run> {
        self.links.iter().filter(|(_, link)| link.is_dead).map(|(run, _)| *run).collect()
    }

    /// Notes that none of `runs` is on the roster of `topic`.
    pub(super) fn evicted(&mut self, runs: &[Run], topic: &Topic) {
        for run in runs {
            if let Some(link) = self.links.get_mut(run) {
                link.evicted(topic);
            }
        }
    }

    /// Sends what is due, and gives the topics whose rosters may hold a dead node.
    pub(super) fn flush<H>(&mut self, io: &mut Io<'_, H>) -> Vec<Topic> {
        let mut topics = Vec::new();
        self.links.retain(|(node, _), link| {
            match link.check(io) {
                Verdict::Fine => {}
                Verdict::Unused => return false,
                Verdict::Dead => {
                    if !link.is_dead {
                        tracing::info!(%node, "a node with subscribers does not answer");
                    }
                    self.last_stream.serial += 1;
                    let Some(next) = link.give_up(io.now, self.last_stream) else { return false };
                    *link = next;
                    topics.extend(link.evictions().cloned());
                }
            }
            link.send(io);
            true
        });
        topics
    }

    pub(super) fn wake_at(&self) -> Time {
        self.links.values().map(|link| link.wake_at).min().unwrap_or(Time::NEVER)
    }
}
