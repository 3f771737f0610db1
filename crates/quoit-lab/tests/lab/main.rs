//! The overlays against their papers, and the experiments from end to end.

mod experiments;
mod invariants;
mod partition_heal;
