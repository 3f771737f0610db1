//! Overlay networks measured beside Quoit's Chord#, and the reports of its experiments.
//!
//! This crate is an implementation detail of [Quoit](https://docs.rs/quoit) and has no stable API.

pub mod overlay;
pub mod report;
