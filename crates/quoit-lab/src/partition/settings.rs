//! What a user can choose.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use quoit_sim::network::{Delay, Links};
use serde::{Serialize, Serializer};

use crate::{Error, within};

/// The sizes of cluster allowed.
pub const NODES: RangeInclusive<usize> = 6..=10_000;
/// The numbers of ranges allowed.
pub const RANGES: RangeInclusive<usize> = 1..=10_000;
/// The numbers of writes allowed.
pub const WRITES: RangeInclusive<usize> = 1..=1_000_000;

/// All nodes start within this time.
pub(super) const START_WITHIN: Duration = Duration::from_secs(10);

/// A shorter phase could not show a failure being noticed.
const SHORTEST_PHASE_S: f64 = 10.0;
const LONGEST_RUN_S: f64 = 7.0 * 86_400.0;
const MOST_REPLACEMENTS: f64 = 1000.0;

/// What befalls the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// One arc of the ring is cut off, as in the paper.
    Contiguous,
    /// Nodes from all over the ring are cut off.
    Random,
    /// Two arcs are cut off, also from each other.
    ThreeWay,
    /// One arc still hears the rest, but is not heard.
    OneWay,
    /// Three arcs are cut off one after another, with a heal as long as a cut between them.
    Repeated,
    /// Nodes from all over the ring die at once, and start again at the heal.
    MassFailure,
}

/// What to run. The default is the paper's experiment.
#[derive(Clone, Debug, Serialize)]
pub struct Settings {
    /// The size of the cluster.
    pub nodes: usize,
    /// The least number of ranges to fill before the cut; by default one for each node.
    pub ranges: Option<usize>,
    /// The clients' writes, spread evenly over the run.
    pub writes: usize,
    /// What happens at `cut_at`.
    pub fault: Fault,
    /// The share of the nodes that it hits; by default a quarter, or half for a mass failure.
    pub share: Option<f64>,
    /// When the fault begins.
    #[serde(rename = "cut_at_s", serialize_with = "seconds")]
    pub cut_at: Duration,
    /// When it ends.
    #[serde(rename = "heal_at_s", serialize_with = "seconds")]
    pub heal_at: Duration,
    /// When the run ends.
    #[serde(rename = "end_at_s", serialize_with = "seconds")]
    pub end_at: Duration,
    /// While the fault lasts, each side loses a node and gains a new one this often.
    #[serde(rename = "replace_every_s", serialize_with = "seconds_if_any")]
    pub replace_every: Option<Duration>,
    /// The mean of exponential delays, in place of a local network.
    #[serde(rename = "delay_s", serialize_with = "seconds_if_any")]
    pub delay: Option<Duration>,
    /// Whether all nodes start at once, as a ring that winds round twice.
    pub loopy: bool,
    /// Whether nodes move to even out their data. In the paper they keep their places.
    pub balance: bool,
    /// Whether Quoit's run too is of the overlay alone, with no data and no clients.
    pub overlay_only: bool,
    /// Whether to run the baselines.
    pub baselines: bool,
    /// One run of each protocol for each.
    pub seeds: Range<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            nodes: 400,
            ranges: None,
            writes: 20_000,
            fault: Fault::Contiguous,
            share: None,
            cut_at: Duration::from_secs(200),
            heal_at: Duration::from_secs(400),
            end_at: Duration::from_secs(600),
            replace_every: None,
            delay: None,
            loopy: false,
            balance: false,
            overlay_only: false,
            baselines: true,
            seeds: 1..2,
        }
    }
}

impl Settings {
    /// Refuses a setting that is out of range. The upper ends keep a run's memory in bounds.
    pub fn validate(&self) -> Result<(), Error> {
        within("the number of nodes", self.nodes, NODES)?;
        within("the number of ranges", self.ranges(), RANGES)?;
        within("the number of writes", self.writes, WRITES)?;
        within("the number of seeds", self.seeds.end.saturating_sub(self.seeds.start), 1..=1000)?;
        let most = if self.fault == Fault::ThreeWay { 0.33 } else { 0.5 };
        within("the share of the nodes", self.share(), 0.01..=most)?;
        within("the delay in seconds", self.delay.unwrap_or_default().as_secs_f64(), 0.0..=0.1)?;

        let [start, cut, heal, end] =
            [START_WITHIN, self.cut_at, self.heal_at, self.end_at].map(|it| it.as_secs_f64());
        let after = |time: f64, left: f64| {
            time + SHORTEST_PHASE_S..=LONGEST_RUN_S - left * SHORTEST_PHASE_S
        };
        within("the second of the cut", cut, after(start, 2.0))?;
        within("the second of the heal, which follows the cut,", heal, after(cut, 1.0))?;
        within("the second of the end, which follows the heal,", end, after(heal, 0.0))?;
        let Some(pause) = self.replace_every else { return Ok(()) };
        let longest = self.cut_length().as_secs_f64() / 2.0;
        let shortest = ((heal - cut) / MOST_REPLACEMENTS).max(1.0);
        within("the seconds between replacements", pause.as_secs_f64(), shortest..=longest)
    }

    pub(super) fn ranges(&self) -> usize {
        self.ranges.unwrap_or(self.nodes)
    }

    fn share(&self) -> f64 {
        self.share.unwrap_or(if self.fault == Fault::MassFailure { 0.5 } else { 0.25 })
    }

    /// How many nodes die, or are on each side that is cut off.
    pub(super) fn nodes_hit(&self) -> usize {
        ((self.nodes as f64 * self.share()).round() as usize).max(1)
    }

    pub(super) fn cuts(&self) -> u32 {
        if self.fault == Fault::Repeated { 3 } else { 1 }
    }

    pub(super) fn cut_length(&self) -> Duration {
        (self.heal_at - self.cut_at) / (2 * self.cuts() - 1)
    }

    /// The paper's two servers shared a local network.
    pub(super) fn links(&self) -> Links {
        let local = Links::default();
        Links { delay: self.delay.map_or(local.delay, Delay::Exponential), ..local }
    }

    /// Whether the paper's times are for the same experiment.
    pub(super) fn are_the_papers(&self) -> bool {
        let paper = Self::default();
        (self.nodes, self.fault, self.nodes_hit()) == (paper.nodes, paper.fault, paper.nodes_hit())
            && !self.loopy
            && !self.balance
            && self.replace_every.is_none()
    }
}

fn seconds<S: Serializer>(time: &Duration, to: S) -> Result<S::Ok, S::Error> {
    time.as_secs_f64().serialize(to)
}

fn seconds_if_any<S: Serializer>(time: &Option<Duration>, to: S) -> Result<S::Ok, S::Error> {
    time.map(|time| time.as_secs_f64()).serialize(to)
}
