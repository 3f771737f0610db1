//! The supervised de Bruijn graph: the edges of [`de_bruijn`] over regions of almost equal size.
//!
//! The sender's own depth tells how many bits name a region, give or take one. So no random detour
//! is needed to find that out: a route shifts that many of the target's bits in, and if they name
//! the target's sibling it takes one ring edge. That is at most ⌈log n⌉ hops.

use super::de_bruijn;
use super::tiling::{Family, Walk};

pub(super) const FAMILY: Family = Family { has_edge: de_bruijn::has_edge, route };

fn route(walk: &mut Walk, target: u64) -> Option<()> {
    let region = walk.here().region;
    let mut point = region.first;
    for place in 64 - region.depth()..64 {
        if walk.is_at(target) {
            break;
        }
        point = de_bruijn::prepend(target >> place & 1 == 1, point);
        walk.step_to(point)?;
    }
    walk.step_to(target)
}
