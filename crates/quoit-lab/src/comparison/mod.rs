//! The experiment that measures all nine overlays over a sweep of sizes.

mod bounds;
mod columns;
mod graph;
mod measure;
mod page;

use std::ops::RangeInclusive;

use serde::Serialize;

use self::measure::Measurement;
use crate::experiment::{Meter, run_all};
use crate::overlay::Kind;
use crate::{Error, Outcome, Progress, within};

/// The sizes allowed. Fewer nodes have no cut to speak of. More would take hours, as LAND's
/// worst stretch takes n² routes.
pub const NODES: RangeInclusive<usize> = 4..=16_384;

/// Where the sweep starts, if it can still have three sizes.
const SMALLEST_SIZE: usize = 64;

/// What to measure.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Settings {
    /// The largest size. The sweep also has the powers of two below it.
    pub nodes: usize,
    /// Decides everything that is random.
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { nodes: 4096, seed: 1 }
    }
}

impl Settings {
    fn sizes(&self) -> Vec<usize> {
        let first = (self.nodes / 4).next_power_of_two().clamp(*NODES.start(), SMALLEST_SIZE);
        let powers = std::iter::successors(Some(first), |size| Some(size * 2));
        powers.take_while(|&size| size < self.nodes).chain([self.nodes]).collect()
    }
}

#[derive(Serialize)]
struct Summary<'a> {
    #[serde(flatten)]
    settings: Settings,
    /// At the largest size.
    overlays: &'a [Measurement],
    /// At every size, smallest first.
    sweep: &'a [Measurement],
}

/// Runs the experiment.
pub fn run(settings: Settings, progress: Progress) -> Result<Outcome, Error> {
    within("the number of nodes", settings.nodes, NODES)?;
    let sizes = settings.sizes().into_iter();
    let jobs: Vec<_> = sizes.flat_map(|size| Kind::ALL.map(|kind| (kind, size))).collect();
    let meter = Meter::new(jobs.iter().map(|&(_, size)| size as u64).sum(), progress);
    let sweep = run_all(&jobs, |&(kind, size)| {
        let measurement = measure::measure(kind, size, settings.seed);
        meter.advance(size as u64);
        measurement
    });
    let overlays = &sweep[sweep.len() - Kind::ALL.len()..];
    let summary = Summary { settings, overlays, sweep: &sweep };
    Ok(Outcome {
        files: page::report(&summary).finish(&summary)?,
        digest: columns::digest(overlays),
        failure: None,
    })
}
