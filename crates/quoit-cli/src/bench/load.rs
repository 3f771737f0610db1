//! Running a worker flat out, and counting what happens.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use quoit::ErrorKind;

use super::workload::{Done, Worker};

/// A client waits this long after an error, so that one that fails at once does not spin.
const ERROR_PAUSE: Duration = Duration::from_millis(10);

/// The stretch of a run that is measured. What comes before it is warm-up.
pub(super) struct Window {
    pub(super) start: Instant,
    pub(super) end: Instant,
    pub(super) is_cancelled: AtomicBool,
}

pub(super) struct Tally {
    /// In microseconds, of the operations that succeeded within the window.
    pub(super) latencies: Histogram<u64>,
    /// The rest count the whole run.
    pub(super) succeeded: u64,
    pub(super) errors: u64,
    pub(super) unknown: u64,
    pub(super) conflicts: u64,
    pub(super) first_error: Option<quoit::Error>,
    /// The first answer that cannot be right.
    pub(super) wrong: Option<String>,
}

impl Tally {
    pub(super) fn new() -> Self {
        Self {
            latencies: Histogram::new(2).expect("two significant digits are allowed"),
            succeeded: 0,
            errors: 0,
            unknown: 0,
            conflicts: 0,
            first_error: None,
            wrong: None,
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.latencies += other.latencies;
        self.succeeded += other.succeeded;
        self.errors += other.errors;
        self.unknown += other.unknown;
        self.conflicts += other.conflicts;
        self.first_error = self.first_error.take().or(other.first_error);
        self.wrong = self.wrong.take().or(other.wrong);
    }
}

/// Keeps one operation in flight until the window ends.
pub(super) async fn drive(worker: &Worker, window: &Window) -> Tally {
    let (mut tally, mut now) = (Tally::new(), Instant::now());
    while now < window.end && tally.wrong.is_none() && !window.is_cancelled.load(Ordering::Relaxed)
    {
        let began = now;
        let done = worker.step().await;
        now = Instant::now();
        match done {
            Ok(Done::Right { conflicts }) => {
                tally.succeeded += 1;
                tally.conflicts += conflicts;
                if (window.start..window.end).contains(&now) {
                    tally.latencies += (now - began).as_micros() as u64;
                }
            }
            Ok(Done::Wrong(how)) => tally.wrong = Some(how),
            Err(error) => {
                tally.errors += 1;
                tally.unknown += u64::from(error.kind() == ErrorKind::OutcomeUnknown);
                tally.first_error.get_or_insert(error);
                tokio::time::sleep(ERROR_PAUSE).await;
                now = Instant::now();
            }
        }
    }
    tally
}
