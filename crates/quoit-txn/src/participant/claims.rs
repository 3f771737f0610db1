//! Read locks that a leader grants to transactions that keep losing.
//!
//! They decide who goes first and nothing else, so they may lapse or be lost with the lead.

use std::collections::BTreeMap;
use std::time::Duration;

use quoit_core::{Key, Span, Time};

use super::locks::{Lock, Locks};
use crate::{Age, Claim};

/// A writer that waits out one whole lease still has time to finish within its default timeout.
const LONGEST_LEASE: Duration = Duration::from_secs(3);

/// Further claims in one range are ignored.
const MOST_CLAIMS: usize = 16_384;

#[derive(PartialEq)]
pub(super) enum Target {
    Key(Key),
    Span(Span),
}

impl Target {
    fn lock(&self) -> Lock<'_> {
        match self {
            Self::Key(key) => Lock::Read(key),
            Self::Span(span) => Lock::Scan(span),
        }
    }
}

#[derive(Default)]
pub(super) struct Claims {
    locks: Locks<Age>,
    /// Each transaction's targets, and when they all lapse.
    held: BTreeMap<Age, (Vec<Target>, Time)>,
    count: usize,
}

impl Claims {
    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn locks(&self) -> &Locks<Age> {
        &self.locks
    }

    /// Adds `target` to the transaction's claims, and renews them all.
    pub(super) fn add(&mut self, now: Time, claim: Claim, target: Target) {
        if self.count >= MOST_CLAIMS {
            return;
        }
        let (targets, until) = self.held.entry(claim.age).or_default();
        *until = now + claim.lease.min(LONGEST_LEASE);
        if self.locks.add(claim.age, target.lock()) {
            targets.push(target);
            self.count += 1;
        }
    }

    pub(super) fn remove(&mut self, age: Age, target: &Target) {
        if let Some((targets, _)) = self.held.get_mut(&age)
            && let Some(place) = targets.iter().rposition(|it| it == target)
        {
            self.locks.remove(age, targets.remove(place).lock());
            self.count -= 1;
        }
    }

    /// Whether an older transaction has claimed part of `target`. Claimants mostly go on to write
    /// what they read, so they queue by age rather than share.
    pub(super) fn is_behind(&self, age: Age, target: &Target) -> bool {
        let oldest = match target {
            Target::Key(key) => self.locks.oldest_against([Lock::Write(key)].into_iter()),
            Target::Span(span) => self.locks.oldest_reader(span),
        };
        oldest.is_some_and(|oldest| oldest < age)
    }

    /// Says whether the transaction had any.
    pub(super) fn release(&mut self, age: Age) -> bool {
        let Some((targets, _)) = self.held.remove(&age) else { return false };
        self.count -= targets.len();
        targets.iter().for_each(|target| self.locks.remove(age, target.lock()));
        true
    }

    pub(super) fn lapse(&mut self, now: Time) {
        let lapsed = self.held.iter().filter(|(_, (_, until))| *until <= now);
        for age in lapsed.map(|(&age, _)| age).collect::<Vec<_>>() {
            self.release(age);
        }
    }
}
