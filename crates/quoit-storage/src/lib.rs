//! The engines behind [`quoit_core::storage::Store`].
//!
//! - [`MemoryStore`] keeps everything in memory.
//! - [`Staged`] is the durable store. It holds unsynced writes in memory, over a [`Backing`] that
//!   someone else writes batches to, so its owner never waits for a disk.
//! - [`VirtualDisk`] is the simulator's backing.
//!
//! This crate is an implementation detail of [Quoit](https://docs.rs/quoit) and has no stable API.

mod fault;
mod memory;
mod staged;
mod tables;
mod tree;
mod virtual_disk;

pub use memory::MemoryStore;
pub use staged::{Backing, Staged};
pub use virtual_disk::{VirtualDisk, VirtualReader};
