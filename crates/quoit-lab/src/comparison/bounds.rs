//! What the papers promise for each overlay, and how the measurements stand to it.

use super::columns::{Column, JOIN, MAX_DEGREE, MAX_HOPS, MEAN_DEGREE};
use crate::overlay::Kind;

/// A rate of growth, with its constant taken as 1.
#[derive(Clone, Copy)]
pub(super) struct Bound {
    rate: &'static str,
    pub(super) at: fn(f64) -> f64,
    /// Whether the paper says so. If not, it follows from what the paper does say.
    stated: bool,
}

const CONSTANT: Bound = Bound { rate: "1", at: |_| 1.0, stated: true };
const LOG: Bound = Bound { rate: "log n", at: f64::log2, stated: true };
const LOG_SQUARED: Bound = Bound { rate: "log² n", at: |n| n.log2().powi(2), stated: true };
const ROOT: Bound = Bound { rate: "√n", at: f64::sqrt, stated: true };

impl Bound {
    fn inferred(self) -> Self {
        Self { stated: false, ..self }
    }

    pub(super) fn text(&self) -> String {
        format!("O({}){}", self.rate, if self.stated { "" } else { "†" })
    }
}

/// The bounds on hops, degree and the cost of a join, each with what it is a bound on.
pub(super) fn bounds(kind: Kind) -> [(Column, Bound); 3] {
    let (hops, degree, join) = match kind {
        Kind::ChordSharp | Kind::SupervisedHypercube => (LOG, LOG, LOG.inferred()),
        Kind::Chord | Kind::DeBruijn | Kind::Land => (LOG, LOG, LOG),
        Kind::Hypercube | Kind::Prr => (LOG, LOG_SQUARED, LOG_SQUARED),
        Kind::Can => (ROOT, LOG.inferred(), ROOT.inferred()),
        Kind::SupervisedDeBruijn => (LOG, CONSTANT, CONSTANT.inferred()),
    };
    // LAND's degree is bounded only in expectation.
    let table = if kind == Kind::Land { MEAN_DEGREE } else { MAX_DEGREE };
    [(MAX_HOPS, hops), (table, degree), (JOIN, join)]
}

/// Why the lines lie as they do. It follows from the construction, and so holds for any seed.
pub(super) fn remark(kind: Kind) -> &'static str {
    match kind {
        Kind::ChordSharp => {
            "Fingers count nodes, so no route is longer than log n. The lists of 8 on each side \
             save the last three hops, a constant that makes short routes seem to grow faster. A \
             join is mostly gossip among those 16 neighbours, whatever the size."
        }
        Kind::Chord => {
            "A table has about log n distinct fingers and log n successors. Routes use only the \
             fingers, which are placed by hash, so the longest can pass log n. A joiner starts from \
             its predecessor's fingers, and finds each of its own in a few hops."
        }
        Kind::Hypercube => {
            "The log² n is that of the largest region, which is about log n times the mean. A \
             typical join splits a typical region, so the mean cost grows only as log n."
        }
        Kind::DeBruijn => {
            "The mean degree is constant; the largest region has the largest table. A route has \
             two phases of about log n hops each, and a join is mostly one such route."
        }
        Kind::Can => {
            "In two dimensions the survey bounds the diameter by about 2√n. Its degree bound is \
             exponential in the spread of the tree's levels, which is O(log log n). A join is one \
             route and a constant, and the constant dominates while the network is small."
        }
        Kind::SupervisedHypercube => {
            "Regions differ by at most a factor of two, so all three follow log n with no noise. \
             The supervisor sends 4 messages for a join and at most 7 for a leave, at any size. \
             The peers send the rest, one for each link."
        }
        Kind::SupervisedDeBruijn => {
            "Even regions keep every table small, and a join needs no route, since the supervisor \
             knows where the next peer goes. It sends 4 messages for a join and at most 7 for a \
             leave, at any size."
        }
        Kind::Prr => {
            "A route climbs towards a root and descends the pointers, in up to 2 log₄ n hops and a \
             few more. The degree stays below log² n because the auxiliary neighbours, which the \
             survey does not define, are left out. A join searches for near nodes at each level."
        }
        Kind::Land => {
            "The bounds on degree and joins do not show at these sizes. For ε = 0.5 a node points \
             at up to 650 peers for each level, and a level is added each time n grows fourfold. \
             That is O(log n), but with such a constant a small network is almost complete, and \
             the degree follows n until it has several levels."
        }
    }
}
