//! What clients asked, in what order, and how it ended.

use std::ops::Add;
use std::sync::Mutex;

use quoit_txn::Failure;
use serde::Serialize;

use crate::{Violation, lock};

/// How an operation ended, as far as its client knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It took effect, and what it read holds.
    Committed,
    /// It certainly had no effect.
    Failed,
    /// It may take effect, at any later time.
    Unknown,
}

/// One operation. Its moments are on its history's counter, so no two are equal.
#[derive(Clone, Debug)]
pub struct Record<O> {
    /// A moment before its first request was sent.
    pub began: u64,
    /// A moment after its last answer came; `u64::MAX` if its fate is unknown.
    pub ended: u64,
    /// How it ended.
    pub fate: Fate,
    /// What it did and saw.
    pub op: O,
}

/// Operations, by how they ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    /// Reads count too.
    pub committed: u64,
    /// Every try that met a conflict counts.
    pub failed: u64,
    /// Those still running count.
    pub unknown: u64,
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            committed: self.committed + other.committed,
            failed: self.failed + other.failed,
            unknown: self.unknown + other.unknown,
        }
    }
}

/// The operations of all of a workload's clients, in the order they began.
pub struct History<O>(Mutex<Entries<O>>);

struct Entries<O> {
    records: Vec<Record<O>>,
    moments: u64,
    /// The first failure that no fault explains.
    surprise: Option<Failure>,
}

/// An operation that has begun. Its fate is unknown until it is ended.
#[must_use]
pub struct Pending<'a, O> {
    history: &'a History<O>,
    place: usize,
}

impl<O> Default for History<O> {
    fn default() -> Self {
        Self(Mutex::new(Entries { records: Vec::new(), moments: 0, surprise: None }))
    }
}

impl<O> History<O> {
    /// Records that `op` is about to be sent.
    pub fn begin(&self, op: O) -> Pending<'_, O> {
        let mut entries = lock(&self.0);
        entries.moments += 1;
        let record = Record { began: entries.moments, ended: u64::MAX, fate: Fate::Unknown, op };
        entries.records.push(record);
        Pending { history: self, place: entries.records.len() - 1 }
    }

    /// How the operations so far have ended.
    pub fn tally(&self) -> Tally {
        let entries = lock(&self.0);
        let count = |fate| entries.records.iter().filter(|it| it.fate == fate).count() as u64;
        let [committed, failed, unknown] =
            [Fate::Committed, Fate::Failed, Fate::Unknown].map(count);
        Tally { committed, failed, unknown }
    }

    /// Runs `checker`, unless a client has had an answer that a sound store never gives.
    pub fn judge<T>(
        &self,
        name: &'static str,
        checker: impl FnOnce(&[Record<O>]) -> Result<T, String>,
    ) -> Result<T, Violation> {
        let entries = lock(&self.0);
        match &entries.surprise {
            Some(failure) => Err(format!("a sound request failed: {failure}")),
            None => checker(&entries.records),
        }
        .map_err(|detail| Violation::new(name, detail))
    }
}

impl<O> Pending<'_, O> {
    /// Records the result. On success it holds the operation with what it saw.
    pub fn end(self, result: Result<O, Failure>) -> Result<(), Failure> {
        let entries = &mut *lock(&self.history.0);
        entries.moments += 1;
        let record = &mut entries.records[self.place];
        let failure = match result {
            Ok(op) => {
                (record.ended, record.fate, record.op) = (entries.moments, Fate::Committed, op);
                return Ok(());
            }
            Err(Failure::Unknown) => return Err(Failure::Unknown),
            Err(failure) => failure,
        };
        (record.ended, record.fate) = (entries.moments, Fate::Failed);
        if matches!(failure, Failure::Invalid(_) | Failure::TooLarge(_) | Failure::Rejected { .. })
        {
            entries.surprise.get_or_insert_with(|| failure.clone());
        }
        Err(failure)
    }
}

/// For each record, the highest `level` among the committed ones that ended before it began.
pub(super) fn floors<O>(records: &[&Record<O>], level: impl Fn(&O) -> u64) -> Vec<u64> {
    let mut done: Vec<_> = records.iter().filter(|it| it.fate == Fate::Committed).collect();
    done.sort_by_key(|record| record.ended);
    let (mut done, mut floor) = (done.into_iter().peekable(), 0);
    let floor_of = |record: &&Record<O>| {
        while let Some(earlier) = done.next_if(|it| it.ended < record.began) {
            floor = floor.max(level(&earlier.op));
        }
        floor
    };
    records.iter().map(floor_of).collect()
}

#[cfg(test)]
impl<O> Record<O> {
    /// Operations that ran one after another.
    pub(super) fn sequence(ops: impl IntoIterator<Item = (Fate, O)>) -> Vec<Self> {
        let record = |(began, (fate, op))| Self {
            began,
            ended: if fate == Fate::Unknown { u64::MAX } else { began + 1 },
            fate,
            op,
        };
        (1..).step_by(2).zip(ops).map(record).collect()
    }
}

#[cfg(test)]
mod tests {
    use quoit_txn::Unavailable;

    use super::*;

    #[test]
    fn an_unknown_outcome_and_an_abandoned_operation_are_not_failures() {
        let history = History::default();
        for result in
            [Ok(()), Err(Failure::Unknown), Err(Failure::Unavailable(Unavailable::NoRange))]
        {
            assert_eq!(history.begin(()).end(result.clone()), result);
        }
        let _abandoned = history.begin(());
        assert_eq!(history.tally(), Tally { committed: 1, failed: 1, unknown: 2 });
        assert_eq!(history.judge("test", |records| Ok(records.len())), Ok(4));
    }

    #[test]
    fn a_failure_that_no_fault_explains_is_a_violation() {
        let history = History::<()>::default();
        history.begin(()).end(Err(Failure::Invalid("garbled".into()))).unwrap_err();
        assert!(history.judge("test", |_| Ok(())).unwrap_err().detail.contains("garbled"));
    }
}
