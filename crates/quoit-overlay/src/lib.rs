//! The ring that Quoit's nodes form, and the lookup that finds a position's owner on it.
//!
//! Each node runs one [`Overlay`] actor, made of these parts:
//!
//! - `cyclon` keeps a random sample of the whole ring.
//! - `tman` keeps the nearest predecessors and successors, which it learns by gossip.
//! - `failure_detector` decides who is alive. Nobody enters or leaves the lists on hearsay.
//! - `dead_node_cache` keeps calling a few of the dead, which is how a partition heals.
//! - `fingers` keeps the Chord# routing table, and `lookup` walks it.
//!
//! The ring is only eventually right. It routes and proposes; it never grants ownership of data.
//!
//! This crate is an implementation detail of [Quoit](https://docs.rs/quoit) and has no stable API.

mod config;
mod cyclon;
mod dead_node_cache;
mod failure_detector;
mod fingers;
mod last_owners;
mod lookup;
mod message;
mod order;
mod overlay;
mod pace;
mod tman;

pub use config::Config;
pub use lookup::{LookupEffort, LookupId};
pub use message::{Message, Traffic};
pub use overlay::{Input, Inspection, Intervals, Output, Overlay};
