//! A queue of events in virtual time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use quoit_core::Time;

/// Events in order of time. Those due at the same moment come out in the order they went in.
pub struct Schedule<E> {
    now: Time,
    /// Time, order of arrival and slot. The events stay out of the heap, which keeps sifting cheap.
    heap: BinaryHeap<Reverse<(Time, u64, usize)>>,
    slots: Vec<Option<E>>,
    free: Vec<usize>,
    pushed: u64,
}

impl<E> Default for Schedule<E> {
    fn default() -> Self {
        let (slots, free) = (Vec::new(), Vec::new());
        Self { now: Time::ZERO, heap: BinaryHeap::new(), slots, free, pushed: 0 }
    }
}

impl<E> Schedule<E> {
    /// The virtual clock.
    pub fn now(&self) -> Time {
        self.now
    }

    /// How many events are waiting.
    pub fn len(&self) -> usize {
        self.heap.len()
    }

    /// Whether no event is waiting.
    pub fn is_empty(&self) -> bool {
        self.heap.is_empty()
    }

    /// When the next event is due.
    pub fn next_at(&self) -> Option<Time> {
        self.heap.peek().map(|Reverse((at, ..))| *at)
    }

    /// Adds an event. A time in the past means now.
    pub fn push(&mut self, at: Time, event: E) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.pushed += 1;
        self.heap.push(Reverse((at.max(self.now), self.pushed, slot)));
    }

    /// Moves the clock to the next event and returns it. If none is due by `limit`, moves the
    /// clock to `limit` instead.
    pub fn pop_until(&mut self, limit: Time) -> Option<E> {
        if self.next_at().is_none_or(|at| at > limit) {
            self.now = self.now.max(limit);
            return None;
        }
        let Reverse((at, _, slot)) = self.heap.pop()?;
        self.now = at;
        self.free.push(slot);
        self.slots[slot].take()
    }
}

/// The one wake-up that counts, of those an actor has in a [`Schedule`].
///
/// An actor's `wake_at` moves with nearly every input. Events cannot be withdrawn, so a new one is
/// added only when the time moves earlier. One that comes too soon is simply set again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Alarm(Option<Time>);

impl Alarm {
    /// Whether the caller must push an event for `at`.
    #[must_use]
    pub fn set(&mut self, at: Time) -> bool {
        let earlier = at < self.0.unwrap_or(Time::NEVER);
        if earlier {
            self.0 = Some(at);
        }
        earlier
    }

    /// Whether the event that came at `now` is the one that counts. If so, the alarm is unset.
    #[must_use]
    pub fn ring(&mut self, now: Time) -> bool {
        self.0.take_if(|at| *at <= now).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_come_by_time_then_by_arrival_and_the_clock_never_goes_back() {
        let at = Time::from_micros;
        let mut schedule = Schedule::default();
        for (time, name) in [(5, 'b'), (9, 'e'), (5, 'c'), (1, 'a')] {
            schedule.push(at(time), name);
        }
        let early: String = std::iter::from_fn(|| schedule.pop_until(at(7))).collect();
        assert_eq!((early.as_str(), schedule.now()), ("abc", at(7)));
        schedule.push(at(2), 'd');
        assert_eq!((schedule.pop_until(at(9)), schedule.now()), (Some('d'), at(7)));
        assert_eq!((schedule.pop_until(at(9)), schedule.now()), (Some('e'), at(9)));
    }
}
