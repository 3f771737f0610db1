//! The shape shared by every part of a node.

use crate::Time;

/// The only source of randomness in protocol code. Its output is the same on every platform.
pub type Random = rand::rngs::ChaCha8Rng;

/// A state machine that a host drives: a tokio task in production, a loop in the simulator.
///
/// A host hands over every waiting input with [`handle`](Actor::handle), calls
/// [`flush`](Actor::flush) once, and only then acts on the outputs, in order. That is what turns a
/// burst of requests into one log round, one sync and one write per peer.
pub trait Actor {
    /// What the actor is told.
    type Input;
    /// What it asks its host to do.
    type Output;

    /// Takes one input.
    fn handle(&mut self, now: Time, input: Self::Input, out: &mut Vec<Self::Output>);

    /// Ends a batch, which may be empty, and runs the timers that are due.
    fn flush(&mut self, now: Time, out: &mut Vec<Self::Output>);

    /// When to flush if no input arrives. After a flush this is later than that flush's `now`.
    fn wake_at(&self) -> Time;
}
