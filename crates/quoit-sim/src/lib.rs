//! Runs Quoit's own actors in one thread and in virtual time. A run repeats exactly from its seed.
//!
//! This crate is an implementation detail of [Quoit](https://docs.rs/quoit) and has no stable API.

pub mod network;
pub mod ring;
pub mod ring_error;
pub mod schedule;
