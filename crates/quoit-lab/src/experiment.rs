//! What the experiments have in common: errors, progress, and running their parts side by side.

use std::fmt::Display;
use std::num::NonZero;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::thread;

use quoit_sim::Violation;

use crate::report::{File, ReportError, Table};

/// Each thread holds a whole network, so this bounds the memory on a machine with many cores.
const MAX_THREADS: usize = 4;

/// Why an experiment has no outcome.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A setting was refused. Nothing has run.
    #[error("{setting} must be from {least} to {most}, not {value}")]
    OutOfRange {
        /// Which one.
        setting: &'static str,
        /// What was asked for.
        value: String,
        /// The least allowed.
        least: String,
        /// The most allowed.
        most: String,
    },
    /// A check of the simulator failed.
    #[error("a check failed with seed {seed}: {violation}")]
    Broken {
        /// The run's.
        seed: u64,
        /// What the check found.
        violation: Violation,
    },
    /// The results could not be rendered.
    #[error(transparent)]
    Report(#[from] ReportError),
}

/// Refuses a setting that is not `allowed`.
pub fn within<T: PartialOrd + Display>(
    setting: &'static str,
    value: T,
    allowed: RangeInclusive<T>,
) -> Result<(), Error> {
    if allowed.contains(&value) {
        return Ok(());
    }
    let [value, least, most] = [&value, allowed.start(), allowed.end()].map(T::to_string);
    Err(Error::OutOfRange { setting, value, least, most })
}

/// What an experiment found.
#[derive(Debug)]
pub struct Outcome {
    /// The report, the summary and the CSV series.
    pub files: Vec<File>,
    /// The main results, short enough for a terminal.
    pub digest: Table,
    /// What went wrong, if the results show a fault of the store.
    pub failure: Option<String>,
}

/// Called with the work done and the work in all, from any thread.
pub type Progress<'a> = &'a (dyn Fn(u64, u64) + Sync);

/// Adds up the work that the threads have done.
pub(crate) struct Meter<'a> {
    done: AtomicU64,
    total: u64,
    progress: Progress<'a>,
}

impl<'a> Meter<'a> {
    pub(crate) fn new(total: u64, progress: Progress<'a>) -> Self {
        progress(0, total);
        Self { done: AtomicU64::new(0), total, progress }
    }

    pub(crate) fn advance(&self, work: u64) {
        (self.progress)(self.done.fetch_add(work, Ordering::Relaxed) + work, self.total);
    }
}

/// The result of each job, in order. The last jobs start first, so put the longest there.
pub(crate) fn run_all<Job: Sync, T: Send>(jobs: &[Job], run: impl Fn(&Job) -> T + Sync) -> Vec<T> {
    let taken = AtomicUsize::new(0);
    let next = || jobs.len().checked_sub(1 + taken.fetch_add(1, Ordering::Relaxed));
    let work = || std::iter::from_fn(next).map(|job| (job, run(&jobs[job]))).collect::<Vec<_>>();
    let threads = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
    let mut results: Vec<(usize, T)> = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        let joined = workers.into_iter().map(|worker| worker.join());
        joined
            .flat_map(|done| done.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    results.sort_by_key(|(job, _)| *job);
    results.into_iter().map(|(_, result)| result).collect()
}
