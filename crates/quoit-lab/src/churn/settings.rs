//! What a user can choose, and the runs that follow from it.

use std::ops::RangeInclusive;

use serde::Serialize;

use crate::{Error, within};

/// The sizes of ring allowed.
pub const NODES: RangeInclusive<usize> = 4..=10_000;
/// The numbers of keys allowed.
pub const KEYS: RangeInclusive<usize> = 1..=1_000_000;
/// The lengths of successor list allowed, which are those of Quoit's overlay.
pub const SUCCESSORS: RangeInclusive<usize> = 1..=64;
/// The numbers of batches allowed.
pub const BATCHES: RangeInclusive<usize> = 1..=1000;

const CRASH_PROBABILITIES: [f64; 4] = [0.05, 0.1, 0.2, 0.3];
const KEY_COUNTS: [usize; 4] = [1000, 2000, 3000, 4000];

/// The study's settings for each size that it tried.
const SIZES: [Size; 4] = [
    Size { nodes: 25, keys: 30, successors: 8, changes_per_round: 2, lookups_per_batch: 10 },
    Size { nodes: 50, keys: 60, successors: 10, changes_per_round: 3, lookups_per_batch: 25 },
    Size { nodes: 500, keys: 1000, successors: 15, changes_per_round: 5, lookups_per_batch: 250 },
    Size { nodes: 1000, keys: 1500, successors: 20, changes_per_round: 10, lookups_per_batch: 500 },
];

/// What varies from run to run, beside the crash probability.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweep {
    /// 25, 50, 500 and 1,000 nodes, in place of [`Settings::nodes`].
    Sizes,
    /// 1,000 to 4,000 keys, in place of [`Settings::keys`].
    Keys,
}

/// How often Quoit's overlay gossips. Its failure timeout is the same with both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Timers {
    /// At the intervals of the Scalaris paper, which are nearer to Chord's 15 s.
    #[default]
    Paper,
    /// At the store's own intervals, which are shorter and so take longer to simulate.
    Store,
}

/// What to run. The default is the study's main experiment.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The keys, successors, joins and lookups follow this, as in the study's sweep over sizes.
    pub nodes: usize,
    /// In place of the study's number of keys.
    pub keys: Option<usize>,
    /// In place of the study's length of the successor list.
    pub successors: Option<usize>,
    /// One run of each overlay for each. Empty means the study's: four, or 0.05 in a sweep.
    pub crash_probabilities: Vec<f64>,
    /// The batches of lookups, 35 s apart.
    pub batches: usize,
    /// Whether all lookups of a batch are for one key.
    pub single_key: bool,
    /// One of the study's other experiments.
    pub sweep: Option<Sweep>,
    /// Those of Quoit's overlay.
    pub timers: Timers,
    /// Decides everything that is random.
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            nodes: 1000,
            keys: None,
            successors: None,
            crash_probabilities: Vec::new(),
            batches: 140,
            single_key: false,
            sweep: None,
            timers: Timers::default(),
            seed: 1,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Size {
    pub(super) nodes: usize,
    pub(super) keys: usize,
    pub(super) successors: usize,
    /// Joins, and as many leaves.
    pub(super) changes_per_round: usize,
    pub(super) lookups_per_batch: usize,
}

impl Size {
    /// On the line between the study's two nearest sizes, or beyond them all like the nearest.
    fn for_nodes(nodes: usize) -> Self {
        let below = SIZES.iter().rfind(|size| size.nodes <= nodes).unwrap_or(&SIZES[0]);
        let above = SIZES.iter().find(|size| size.nodes >= nodes).unwrap_or(below);
        let between = |read: fn(&Self) -> usize| {
            let rise = (read(above) - read(below)) * nodes.saturating_sub(below.nodes);
            read(below) + rise.checked_div(above.nodes - below.nodes).unwrap_or(0)
        };
        Self {
            nodes,
            keys: between(|size| size.keys),
            successors: between(|size| size.successors),
            changes_per_round: between(|size| size.changes_per_round),
            lookups_per_batch: between(|size| size.lookups_per_batch),
        }
    }
}

/// The settings of one pair of runs.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Scenario {
    pub(super) crash_probability: f64,
    #[serde(flatten)]
    pub(super) size: Size,
    pub(super) batches: usize,
    pub(super) single_key: bool,
    #[serde(skip)]
    pub(super) timers: Timers,
    #[serde(skip)]
    pub(super) seed: u64,
}

impl Settings {
    /// Refuses a setting that is out of range. The upper ends keep a run's memory in bounds.
    pub fn validate(&self) -> Result<(), Error> {
        within("the number of nodes", self.nodes, NODES)?;
        within("the number of keys", self.keys.unwrap_or(1), KEYS)?;
        within("the number of successors", self.successors.unwrap_or(1), SUCCESSORS)?;
        within("the number of batches", self.batches, BATCHES)?;
        within("the number of crash probabilities", self.crash_probabilities.len().max(1), 1..=8)?;
        let mut probabilities = self.crash_probabilities.iter();
        probabilities.try_for_each(|&chance| within("a crash probability", chance, 0.0..=1.0))
    }

    fn size(&self, nodes: usize, keys: Option<usize>) -> Size {
        let study = Size::for_nodes(nodes);
        let (keys, successors) =
            (keys.unwrap_or(study.keys), self.successors.unwrap_or(study.successors));
        Size { keys, successors, ..study }
    }

    pub(super) fn scenarios(&self) -> Vec<Scenario> {
        let sizes = match self.sweep {
            None => vec![self.size(self.nodes, self.keys)],
            Some(Sweep::Sizes) => SIZES.map(|size| self.size(size.nodes, self.keys)).into(),
            Some(Sweep::Keys) => KEY_COUNTS.map(|keys| self.size(self.nodes, Some(keys))).into(),
        };
        let probabilities = match (&self.crash_probabilities[..], self.sweep) {
            ([], None) => &CRASH_PROBABILITIES,
            ([], Some(_)) => &CRASH_PROBABILITIES[..1],
            (given, _) => given,
        };
        let Self { batches, single_key, timers, seed, .. } = *self;
        let scenarios = |size| {
            let scenario = move |&crash_probability| Scenario {
                crash_probability,
                size,
                batches,
                single_key,
                timers,
                seed,
            };
            probabilities.iter().map(scenario)
        };
        sizes.into_iter().flat_map(scenarios).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_sizes_lie_between_the_studys() {
        let settings = |nodes| {
            let size = Size::for_nodes(nodes);
            [size.keys, size.successors, size.changes_per_round, size.lookups_per_batch]
        };
        assert_eq!(settings(4), [30, 8, 2, 10]);
        assert_eq!(settings(200), [373, 11, 3, 100]);
        assert_eq!(settings(1000), [1500, 20, 10, 500]);
        assert_eq!(settings(5000), settings(1000));
    }
}
