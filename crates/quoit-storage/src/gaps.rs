//! Spans that scans have found empty.
//!
//! A backing may keep a marker for each deleted key, and step over them all in a scan. The reader
//! of a queue would pay for every key it ever took, each time it takes one. So a store remembers
//! how far its recent scans went before their first key, and starts the next one there.

use std::collections::VecDeque;

use quoit_core::storage::Table;
use quoit_core::{Direction, Key, Span};

/// How many gaps are kept. Every synced put is compared with each of its table.
const MAX_GAPS: usize = 16;

/// The most recently used first.
#[derive(Default)]
pub(crate) struct Gaps(VecDeque<Gap>);

struct Gap {
    table: Table,
    direction: Direction,
    span: Span,
}

impl Gaps {
    /// The part of `span` that is left after any gap at which a scan of it would begin. The gap is
    /// forgotten, since the scan is about to find one that is at least as long.
    pub(crate) fn skip(&mut self, table: Table, span: &Span, direction: Direction) -> Span {
        let begins_in = |gap: &Span| match direction {
            Direction::Forward => gap.start == span.start && span.covers(gap),
            Direction::Backward => gap.end == span.end && span.covers(gap),
        };
        let fits = |gap: &Gap| (gap.table, gap.direction) == (table, direction);
        let at = self.0.iter().position(|gap| fits(gap) && begins_in(&gap.span));
        let Some(Gap { span: gap, .. }) = at.and_then(|at| self.0.remove(at)) else {
            return span.clone();
        };
        match (direction, gap.end) {
            (Direction::Forward, Some(end)) => span.split_at(&end).1,
            (Direction::Forward, None) | (Direction::Backward, _) => span.split_at(&gap.start).0,
        }
    }

    /// Notes that a scan of `span` met `first` first, or nothing.
    pub(crate) fn found(
        &mut self,
        table: Table,
        span: &Span,
        direction: Direction,
        first: Option<&Key>,
    ) {
        let span = first.map_or_else(|| span.clone(), |first| before(span, direction, first));
        if !span.is_empty() {
            self.0.truncate(MAX_GAPS - 1);
            self.0.push_front(Gap { table, direction, span });
        }
    }

    /// Notes that the backing has `key` now.
    pub(crate) fn filled(&mut self, table: Table, key: &Key) {
        for gap in self.0.iter_mut().filter(|gap| gap.table == table && gap.span.contains(key)) {
            gap.span = before(&gap.span, gap.direction, key);
        }
    }
}

/// The part of `span` that a scan passes before it comes to `key`.
fn before(span: &Span, direction: Direction, key: &Key) -> Span {
    match direction {
        Direction::Forward => span.split_at(key).0,
        Direction::Backward => span.split_at(&key.successor()).1,
    }
}
