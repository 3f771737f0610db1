//! A periodic timer that slows down while nothing changes.

use std::time::Duration;

use quoit_core::{Random, Time};
use rand::RngExt;

/// A quiet node's intervals are this many times the base.
const QUIET_FACTOR: u32 = 8;

pub(crate) struct Pace {
    base: Duration,
    longest: Duration,
    interval: Duration,
    next: Time,
}

impl Pace {
    /// The first round comes at a random moment, so that nodes started together drift apart.
    pub(crate) fn new(now: Time, base: Duration, adaptive: bool, random: &mut Random) -> Self {
        let longest = if adaptive { base * QUIET_FACTOR } else { base };
        Self { base, longest, interval: base, next: now + base.mul_f64(random.random()) }
    }

    /// Whether a round is due. If so, schedules the next and doubles the wait after that.
    pub(crate) fn fire(&mut self, now: Time) -> bool {
        if now < self.next {
            return false;
        }
        self.next = now + self.interval;
        self.interval = (self.interval * 2).min(self.longest);
        true
    }

    /// Returns to the base interval.
    pub(crate) fn hurry(&mut self, now: Time) {
        self.interval = self.base;
        self.next = self.next.min(now + self.base);
    }

    /// Makes a round due at `at`, and returns to the base interval.
    pub(crate) fn trigger(&mut self, at: Time) {
        self.interval = self.base;
        self.next = at;
    }

    pub(crate) fn interval(&self) -> Duration {
        self.interval
    }

    pub(crate) fn wake_at(&self) -> Time {
        self.next
    }
}
