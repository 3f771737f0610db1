//! Running one client, and counting what happens.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use quoit::ErrorKind;

use super::workload::{Miss, Worker};

/// A client waits this long after an error, so that one that fails at once does not spin.
const ERROR_PAUSE: Duration = Duration::from_millis(10);

/// A client that waits for its turn looks this often whether the run was cancelled.
const LONGEST_NAP: Duration = Duration::from_millis(200);

/// When all clients run.
pub(super) struct Schedule {
    pub(super) warm_up: Instant,
    /// The stretch that is measured.
    pub(super) start: Instant,
    pub(super) end: Instant,
    /// The operations a second of all `clients` together, unless they run flat out.
    pub(super) rate: Option<u32>,
    pub(super) clients: u32,
    pub(super) is_cancelled: AtomicBool,
}

impl Schedule {
    /// When a client's operation is due at a fixed rate. The clients take turns.
    fn due(&self, client: u32, operation: u64) -> Option<Instant> {
        let turn = operation * u64::from(self.clients) + u64::from(client);
        Some(self.warm_up + Duration::from_secs_f64(turn as f64 / f64::from(self.rate?)))
    }

    fn is_on(&self, now: Instant) -> bool {
        now < self.end && !self.is_cancelled.load(Ordering::Relaxed)
    }
}

pub(super) struct Tally {
    /// The operations that succeeded within the measured stretch, and the conflicts they met.
    pub(super) ops: u64,
    pub(super) conflicts: u64,
    /// In microseconds. At a fixed rate they count from when an operation was due, and include the
    /// least that those never started would have taken.
    pub(super) latencies: Histogram<u64>,
    /// The rest count the whole run.
    pub(super) errors: u64,
    pub(super) first_error: Option<Miss>,
    succeeded: u64,
    unknown: u64,
}

impl Tally {
    pub(super) fn new() -> Self {
        Self {
            ops: 0,
            conflicts: 0,
            latencies: Histogram::new(2).expect("two significant digits are allowed"),
            errors: 0,
            first_error: None,
            succeeded: 0,
            unknown: 0,
        }
    }

    /// How many of the operations took effect.
    pub(super) fn writes(&self) -> RangeInclusive<u64> {
        self.succeeded..=self.succeeded + self.unknown
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.ops += other.ops;
        self.conflicts += other.conflicts;
        self.latencies += other.latencies;
        self.errors += other.errors;
        self.first_error = self.first_error.take().or(other.first_error);
        self.succeeded += other.succeeded;
        self.unknown += other.unknown;
    }
}

/// Keeps at most one operation in flight until the schedule ends. Fails on a wrong answer.
pub(super) async fn drive(worker: &mut Worker, schedule: &Schedule) -> Result<Tally, Miss> {
    let (mut tally, mut now, client) = (Tally::new(), Instant::now(), worker.number());
    let mut operation = 0;
    while schedule.is_on(now) {
        let began = schedule.due(client, operation).unwrap_or(now);
        if began > now {
            tokio::time::sleep((began.min(schedule.end) - now).min(LONGEST_NAP)).await;
            now = Instant::now();
            continue;
        }
        operation += 1;
        let done = worker.step().await;
        now = Instant::now();
        match done {
            Ok(conflicts) => {
                tally.succeeded += 1;
                if now >= schedule.start {
                    tally.latencies += (now - began).as_micros() as u64;
                }
                if (schedule.start..schedule.end).contains(&now) {
                    tally.ops += 1;
                    tally.conflicts += u64::from(conflicts);
                }
            }
            Err(wrong @ Miss::Wrong(_)) => return Err(wrong),
            Err(miss) => {
                let is_unknown =
                    matches!(&miss, Miss::Failed(it) if it.kind() == ErrorKind::OutcomeUnknown);
                tally.errors += 1;
                tally.unknown += u64::from(is_unknown);
                tally.first_error.get_or_insert(miss);
                tokio::time::sleep(ERROR_PAUSE).await;
                now = Instant::now();
            }
        }
    }
    let due = (operation..).map_while(|operation| schedule.due(client, operation));
    for due in due.take_while(|&due| due < now.min(schedule.end)) {
        tally.latencies += (now - due).as_micros() as u64;
    }
    Ok(tally)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fixed_rate_spreads_the_clients_evenly_whatever_the_store_does() {
        let (now, is_cancelled) = (Instant::now(), AtomicBool::new(false));
        let schedule = Schedule {
            warm_up: now,
            start: now,
            end: now,
            rate: Some(4),
            clients: 2,
            is_cancelled,
        };
        let due = [(0, 0), (1, 0), (0, 1), (1, 1)].map(|(client, op)| schedule.due(client, op));
        assert_eq!(due, [0, 250, 500, 750].map(|ms| Some(now + Duration::from_millis(ms))));
    }
}
