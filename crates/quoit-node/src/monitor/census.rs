//! A survey's reports, laid over each other.

use std::collections::BTreeMap;
use std::fmt;

use quoit_core::{Key, NodeId, Span};
use quoit_replication::{Descriptor, LeaderReport, ReplicaReport};

use super::survey::Survey;
use super::{Env, NodeReport};
use crate::Identity;
use crate::status::{KeyLabel, NodeState};

pub(super) struct Census<'a> {
    pub(super) identity: Identity,
    pub(super) survey: &'a Survey,
    pub(super) own: &'a NodeReport,
    /// In key order.
    pub(super) ranges: Vec<RangeView<'a>>,
}

/// What the nodes that answered know of one range.
pub(super) struct RangeView<'a> {
    /// The replica that is furthest on.
    pub(super) newest: &'a ReplicaReport,
    pub(super) leader: Option<(NodeId, &'a LeaderReport)>,
    pub(super) live_voters: usize,
}

impl<'a> Census<'a> {
    /// `None` until the node itself has reported.
    pub(super) fn of(env: &Env, survey: &'a Survey) -> Option<Self> {
        let own = survey.reports.get(&env.me.id)?;
        let mut by_start = BTreeMap::<&Key, Vec<(NodeId, &ReplicaReport)>>::new();
        for (&node, report) in &survey.reports {
            for replica in &report.replicas {
                by_start.entry(&replica.descriptor.span.start).or_default().push((node, replica));
            }
        }
        let view = |mut replicas: Vec<(NodeId, &'a ReplicaReport)>| {
            replicas.sort_by_key(|(_, replica)| (replica.descriptor.epoch, replica.applied));
            let (_, newest) = *replicas.last()?;
            // A deposed leader may not know yet, and is then behind the true one.
            let leader =
                replicas.iter().rev().find_map(|(id, it)| Some((*id, it.leading.as_ref()?)));
            let voters = newest.descriptor.voters();
            let live_voters = voters.filter(|it| survey.reports.contains_key(&it.id())).count();
            Some(RangeView { newest, leader, live_voters })
        };
        let ranges = by_start.into_values().filter_map(view).collect();
        Some(Self { identity: env.identity, survey, own, ranges })
    }

    pub(super) fn replicas(&self) -> usize {
        self.identity.replicas.into()
    }

    /// `None` if the node did not answer.
    pub(super) fn state_of(&self, node: NodeId) -> Option<NodeState> {
        self.survey.reports.get(&node).map(|report| report.state)
    }

    /// The ranges in which this node votes.
    pub(super) fn own_ranges(&self) -> impl Iterator<Item = &RangeView<'a>> {
        self.ranges.iter().filter(|range| range.has_voter(self.identity.node))
    }

    /// The stretches of keys that no node that answered has a replica of.
    pub(super) fn gaps(&self) -> Vec<Gap> {
        let (mut gaps, mut reached) = (Vec::new(), Key::MIN);
        for span in self.ranges.iter().map(|range| &range.descriptor().span) {
            if reached < span.start {
                gaps.push(Gap(Span { start: reached.clone(), end: Some(span.start.clone()) }));
            }
            let Some(end) = &span.end else { return gaps };
            reached = reached.max(end.clone());
        }
        gaps.push(Gap(Span { start: reached, end: None }));
        gaps
    }
}

impl RangeView<'_> {
    pub(super) fn descriptor(&self) -> &Descriptor {
        &self.newest.descriptor
    }

    pub(super) fn voters(&self) -> usize {
        self.descriptor().voters().count()
    }

    pub(super) fn has_voter(&self, node: NodeId) -> bool {
        self.descriptor().member(node).is_some_and(|member| member.is_voter)
    }

    pub(super) fn is_available(&self) -> bool {
        self.live_voters > self.voters() / 2
    }

    /// A lone voter promotes two learners at once, so a single one waits for company.
    pub(super) fn awaits_a_third_node(&self, replicas: usize) -> bool {
        replicas >= 3 && self.voters() == 1 && self.descriptor().members.len() == 2
    }
}

impl fmt::Display for RangeView<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the range {}", bounds(&self.descriptor().span))
    }
}

pub(super) struct Gap(Span);

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "no node in reach holds the keys {}", bounds(&self.0))
    }
}

fn bounds(span: &Span) -> String {
    let end = span.end.as_ref().map_or("the end".to_owned(), |end| KeyLabel::from(end).text);
    format!("from {} to {end}", KeyLabel::from(&span.start))
}
