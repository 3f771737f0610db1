//! Seeing the node out: for a restart, or for good.
//!
//! The monitor tells the node's ranges what it intends, and their leaders do the rest. It then
//! surveys again and again until nothing depends on the node any more.

use std::time::Duration;

use quoit_core::{NodeId, Time};
use quoit_replication::Intent;

use super::Env;
use super::callers::{Callers, reply};
use super::census::{Census, RangeView};
use super::survey::{Reach, Watch};
use crate::status::NodeState;
use crate::{Local, MonitorReply, Output};

const PAUSE: Duration = Duration::from_millis(100);

/// Once under way, a leave is called off only if this many surveys in a row find it unsafe.
const MOST_DOUBTS: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Staying,
    /// Its leads go to others.
    Resting,
    /// Would leaving be safe?
    Checking,
    /// Its replicas go to others.
    Leaving {
        doubts: u8,
    },
    Left,
}

pub(super) struct Departure<H> {
    pub(super) watch: Watch,
    callers: Callers<H>,
    stage: Stage,
    is_durable: bool,
    /// Whether the host stops the node whatever the answer.
    is_stopping: bool,
    /// What the last survey found still to do.
    remaining: usize,
}

impl<H> Departure<H> {
    pub(super) fn new(is_durable: bool) -> Self {
        let (watch, callers) = Default::default();
        Self { watch, callers, stage: Stage::Staying, is_durable, is_stopping: false, remaining: 0 }
    }

    pub(super) fn leave(
        &mut self,
        env: &Env,
        node: NodeId,
        caller: H,
        deadline: Time,
        out: &mut Vec<Output<H>>,
    ) {
        if node != env.me.id {
            out.push(reply(caller, Err(format!("this is node {}, not node {node}", env.me.id))));
        } else if self.stage == Stage::Resting {
            out.push(reply(caller, Err("the node is shutting down".into())));
        } else {
            self.begin(env, Stage::Checking, caller, deadline, out);
        }
    }

    pub(super) fn hand_over(
        &mut self,
        env: &Env,
        caller: H,
        deadline: Time,
        out: &mut Vec<Output<H>>,
    ) {
        let stage = if self.is_durable { Stage::Resting } else { Stage::Checking };
        self.is_stopping = true;
        self.begin(env, stage, caller, deadline, out);
    }

    /// A caller who comes while the node is already going waits for that.
    fn begin(
        &mut self,
        env: &Env,
        stage: Stage,
        caller: H,
        deadline: Time,
        out: &mut Vec<Output<H>>,
    ) {
        match self.stage {
            Stage::Left => return out.push(reply(caller, Ok(MonitorReply::Done))),
            Stage::Staying => self.enter(stage, out),
            Stage::Resting | Stage::Checking | Stage::Leaving { .. } => {}
        }
        self.callers.add(caller, deadline);
        self.watch.start(env.now);
    }

    fn enter(&mut self, stage: Stage, out: &mut Vec<Output<H>>) {
        self.stage = stage;
        out.push(Output::local(match stage {
            Stage::Staying | Stage::Checking => Local::Intend(Intent::Stay),
            Stage::Resting => Local::Intend(Intent::Rest),
            Stage::Leaving { .. } => Local::Intend(Intent::Leave),
            Stage::Left => Local::LeaveRing,
        }));
    }

    pub(super) fn flush(&mut self, env: &mut Env, out: &mut Vec<Output<H>>) {
        let reach = if self.stage == Stage::Resting { Reach::Members } else { Reach::Cluster };
        if let Some(survey) = self.watch.poll(env, reach, out)
            && survey.is_complete(env.now)
            && let Some(census) = Census::of(env, survey)
        {
            let (remaining, safety) = match self.stage {
                Stage::Resting => (leads_to_give(&census), Ok(())),
                _ if self.is_stopping && staying(&census).next().is_none() => {
                    tracing::warn!("no other node is there to take over what this one holds");
                    (0, Ok(()))
                }
                _ => (replicas_to_give(&census), check_safety(&census)),
            };
            self.remaining = remaining;
            self.watch = Watch::Due(env.now + PAUSE);
            self.advance(safety, out);
        }
        let (what, left) =
            (if self.stage == Stage::Resting { "leads" } else { "replicas" }, self.remaining);
        let late = || Err(format!("the time ran out with {left} of its {what} not handed over"));
        self.callers.answer_due(env.now, out, late);
        if self.callers.is_empty() {
            self.watch.stop();
            if matches!(self.stage, Stage::Checking | Stage::Leaving { .. }) {
                self.enter(Stage::Staying, out);
            }
        }
    }

    fn advance(&mut self, safety: Result<(), String>, out: &mut Vec<Output<H>>) {
        match (self.stage, safety) {
            (Stage::Checking, Ok(())) => self.enter(Stage::Leaving { doubts: 0 }, out),
            (Stage::Resting, _) if self.remaining == 0 => {
                self.callers.answer_all(Ok(MonitorReply::Done), out);
            }
            (Stage::Leaving { .. }, _) if self.remaining == 0 => {
                self.callers.answer_all(Ok(MonitorReply::Done), out);
                self.enter(Stage::Left, out);
            }
            (Stage::Leaving { .. }, Ok(())) => self.stage = Stage::Leaving { doubts: 0 },
            (Stage::Leaving { doubts }, Err(_)) if doubts + 1 < MOST_DOUBTS => {
                self.stage = Stage::Leaving { doubts: doubts + 1 };
            }
            (_, Err(reason)) => self.callers.answer_all(Err(reason), out),
            (_, Ok(())) => {}
        }
    }

    pub(super) fn wake_at(&self) -> Time {
        self.watch.wake_at().min(self.callers.deadline())
    }
}

fn stays(census: &Census<'_>, node: NodeId) -> bool {
    node != census.identity.node && census.state_of(node) == Some(NodeState::Serving)
}

fn staying(census: &Census<'_>) -> impl Iterator<Item = NodeId> {
    census.survey.reports.keys().copied().filter(|&node| stays(census, node))
}

/// The ranges that this node leads and another could.
fn leads_to_give(census: &Census<'_>) -> usize {
    let has_heir = |range: &RangeView<'_>| {
        range.is_available() && range.descriptor().voters().any(|it| stays(census, it.id()))
    };
    let me = census.identity.node;
    let led = census.own_ranges().filter(|it| it.leader.is_some_and(|(leader, _)| leader == me));
    led.filter(|range| has_heir(range)).count()
}

/// A replica is erased only once the other members no longer need its vote, which is a little
/// after their descriptor stops listing it. And a range may list a node that has no replica yet.
fn replicas_to_give(census: &Census<'_>) -> usize {
    census.own.replicas.len().max(census.own_ranges().count())
}

fn check_safety(census: &Census<'_>) -> Result<(), String> {
    for range in census.own_ranges() {
        let has_heir = staying(census).any(|node| !range.has_voter(node));
        if !range.is_available() {
            return Err(format!("a majority of the replicas of {range} cannot be reached"));
        } else if staying(census).next().is_none() {
            return Err("no other node is there to take its data".into());
        } else if !has_heir && range.live_voters - 1 <= (range.voters() - 1) / 2 {
            return Err(format!(
                "without it {range} would have no live majority; add a node, or bring one back"
            ));
        }
    }
    Ok(())
}
