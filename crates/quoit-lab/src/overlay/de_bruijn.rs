//! The dynamic de Bruijn graph: an edge leads from `x` to `x/2` and to `(1 + x)/2`.
//!
//! Both put one bit in front of `x`. A route puts the same random bits in front of the source and
//! the target, which halves their distance each time. It follows the source's trail until one node
//! holds both points, then the target's trail backwards. The detour spreads the load evenly.

use rand::RngExt;

use super::Interval;
use super::tiling::{Family, Walk};

pub(super) const FAMILY: Family = Family { has_edge, route };

pub(super) fn prepend(bit: bool, point: u64) -> u64 {
    u64::from(bit) << 63 | point >> 1
}

/// Neighbours on the ring are linked too, for a leaver to find its heir.
pub(super) fn has_edge(from: Interval, to: Interval) -> bool {
    let images = |piece: Interval| {
        [false, true].map(|bit| Interval {
            first: prepend(bit, piece.first),
            last: prepend(bit, piece.last),
        })
    };
    from.precedes(to) || from.pieces().flat_map(images).any(|image| image.overlaps(to))
}

fn route(walk: &mut Walk, mut target: u64) -> Option<()> {
    let mut source = walk.here().region.last;
    let mut trail = Vec::new();
    // After 64 bits the two points are equal.
    while !walk.is_at(target) {
        trail.push(target);
        let bit = walk.random.random();
        (source, target) = (prepend(bit, source), prepend(bit, target));
        walk.step_to(source)?;
    }
    trail.into_iter().rev().try_for_each(|point| walk.step_to(point))
}
