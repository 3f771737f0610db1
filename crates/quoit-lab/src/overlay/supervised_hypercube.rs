//! The supervised hypercube: an edge leads from `x` to `x + 1/2^i`.
//!
//! A route adds the bits of the distance that is left, the most significant first. Regions are
//! aligned and within one level of each other, so it takes at most ⌈log n⌉ hops.

use super::Interval;
use super::tiling::{Family, Walk};

pub(super) const FAMILY: Family = Family { has_edge, route };

fn has_edge(from: Interval, to: Interval) -> bool {
    (0..64).any(|i| from.shifted(1 << i).overlaps(to))
}

fn route(walk: &mut Walk, target: u64) -> Option<()> {
    let mut point = walk.here().region.first;
    while !walk.is_at(target) {
        point = point.wrapping_add(1 << target.wrapping_sub(point).ilog2());
        walk.step_to(point)?;
    }
    Some(())
}
