//! The engines, through their public interface.

#![allow(clippy::disallowed_methods)]

#[cfg(feature = "disk")]
mod damage;
#[cfg(feature = "disk")]
mod disk;
#[cfg(feature = "disk")]
mod folder;
#[cfg(feature = "disk")]
mod harness;
mod model;
mod queue;
