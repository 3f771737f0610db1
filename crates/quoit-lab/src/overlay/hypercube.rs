//! The dynamic hypercube: an edge flips one bit of a point.
//!
//! A route corrects the bits from the most significant down. After about log n of them the point
//! is in the target's region. Neighbours on the ring are linked too, for a leaver to find its heir.

use super::Interval;
use super::tiling::{Family, Walk};

pub(super) const FAMILY: Family = Family { has_edge, route };

fn has_edge(from: Interval, to: Interval) -> bool {
    let flips =
        |from, to| (0..64).any(|i| sets_bit(from, to, 1 << i) || sets_bit(to, from, 1 << i));
    from.precedes(to) || from.pieces().any(|from| to.pieces().any(|to| flips(from, to)))
}

/// Whether some point of `from` lacks `bit`, and is in `to` with it.
fn sets_bit(from: Interval, to: Interval, bit: u64) -> bool {
    let Some(last) = to.last.checked_sub(bit) else { return false };
    let (first, last) = (from.first.max(to.first.saturating_sub(bit)), from.last.min(last));
    first <= last && (first & bit == 0 || first | (bit - 1) < last)
}

fn route(walk: &mut Walk, target: u64) -> Option<()> {
    let mut point = walk.here().region.last;
    while !walk.is_at(target) {
        point ^= 1 << (point ^ target).ilog2();
        walk.step_to(point)?;
    }
    Some(())
}
