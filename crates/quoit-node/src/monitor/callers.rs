//! Callers who wait for the same answer.

use quoit_core::Time;

use crate::{MonitorReply, Output, Reply};

pub(super) type Verdict = Result<MonitorReply, String>;

pub(super) fn reply<H>(to: H, verdict: Verdict) -> Output<H> {
    Output::Reply { to, reply: Reply::Monitor(verdict) }
}

/// Each has a deadline. The host bounds their number, as it does that of all calls.
pub(super) struct Callers<H>(Vec<(H, Time)>);

impl<H> Default for Callers<H> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<H> Callers<H> {
    pub(super) fn add(&mut self, caller: H, deadline: Time) {
        self.0.push((caller, deadline));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The earliest.
    pub(super) fn deadline(&self) -> Time {
        self.0.iter().map(|(_, deadline)| *deadline).min().unwrap_or(Time::NEVER)
    }

    /// Answers those whose deadline is no later than `until`. `verdict` runs only if there are any.
    pub(super) fn answer_due(
        &mut self,
        until: Time,
        out: &mut Vec<Output<H>>,
        verdict: impl FnOnce() -> Verdict,
    ) {
        if !self.is_empty() && self.deadline() <= until {
            let verdict = verdict();
            let due = self.0.extract_if(.., |(_, deadline)| *deadline <= until);
            out.extend(due.map(|(caller, _)| reply(caller, verdict.clone())));
        }
    }

    pub(super) fn answer_all(&mut self, verdict: Verdict, out: &mut Vec<Output<H>>) {
        self.answer_due(Time::NEVER, out, || verdict);
    }
}
