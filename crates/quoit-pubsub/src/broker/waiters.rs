//! Callers who share a read, which must start after they all arrived.

use quoit_core::Time;
use quoit_txn::Failure;

use super::{GRACE, Io, NO_MAJORITY};

struct Waiter<H, T> {
    caller: H,
    deadline: Time,
    wish: T,
}

pub(super) struct Waiters<H, T> {
    /// In order of arrival.
    all: Vec<Waiter<H, T>>,
    /// How many of them came before the last read began.
    covered: usize,
}

impl<H, T> Waiters<H, T> {
    pub(super) fn new() -> Self {
        Self { all: Vec::new(), covered: 0 }
    }

    pub(super) fn add(&mut self, caller: H, deadline: Time, wish: T) {
        self.all.push(Waiter { caller, deadline, wish });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Notes that a read begins.
    pub(super) fn cover(&mut self) {
        self.covered = self.all.len();
    }

    /// Until when any covered caller will wait.
    pub(super) fn deadline(&self) -> Option<Time> {
        self.all[..self.covered].iter().map(|waiter| waiter.deadline).max()
    }

    /// Gives up the covered callers.
    pub(super) fn serve(&mut self) -> impl Iterator<Item = (H, T)> {
        self.all.drain(..std::mem::take(&mut self.covered)).map(|it| (it.caller, it.wish))
    }

    pub(super) fn fail(&mut self, io: &mut Io<'_, H>, failure: &Failure) {
        // Whatever became of the broker's own write, nothing of the caller's was done.
        let failure = if *failure == Failure::Unknown { &NO_MAJORITY } else { failure };
        self.serve().for_each(|(caller, _)| io.reply(caller, Err(failure.clone())));
    }

    /// Fails those whose time is up, and tells when the next one's is.
    pub(super) fn expire(&mut self, io: &mut Io<'_, H>) -> Time {
        let now = io.now;
        let is_late = |waiter: &Waiter<H, T>| waiter.deadline + GRACE <= now;
        self.covered -= self.all[..self.covered].iter().filter(|it| is_late(it)).count();
        for waiter in self.all.extract_if(.., |waiter| is_late(waiter)) {
            io.reply(waiter.caller, Err(NO_MAJORITY));
        }
        self.all.iter().map(|waiter| waiter.deadline + GRACE).min().unwrap_or(Time::NEVER)
    }
}
