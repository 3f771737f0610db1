//! Overlay networks measured beside Quoit's Chord#, and the reports of its experiments.
//!
//! The crate does no I/O. An experiment tells a callback how far it is, and returns the contents
//! of its files, which depend on its settings alone.
//!
//! This crate is an implementation detail of [Quoit](https://docs.rs/quoit) and has no stable API.

pub mod churn;
pub mod comparison;
mod experiment;
pub mod overlay;
pub mod partition;
pub mod report;

pub use experiment::{Error, Outcome, Progress, within};
