//! The overlay's timers and sizes.

use std::time::Duration;

/// The longest list per side. It bounds what a peer's gossip can make a node do.
pub(crate) const MAX_LIST_LENGTH: usize = 64;

/// No timer is shorter, so that a zero in a configuration cannot make a node spin.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

/// No timer is longer, so that arithmetic on it cannot overflow.
const LONGEST_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);

/// How an [`Overlay`](crate::Overlay) behaves. All nodes of a ring should use the same values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// How many predecessors, and how many successors, a node keeps: 1 to 64.
    pub list_length: usize,
    /// The base time between Cyclon shuffles.
    pub cyclon_interval: Duration,
    /// The base time between T-MAN exchanges.
    pub tman_interval: Duration,
    /// The base time between passes over the finger table.
    pub finger_interval: Duration,
    /// The base time between calls to a node in the dead-node cache.
    pub dead_node_interval: Duration,
    /// How long a successor may be silent before it counts as dead.
    pub failure_timeout: Duration,
    /// How long a lookup waits for one node before it tries another.
    pub hop_timeout: Duration,
    /// How many dead nodes are remembered. Zero turns the cache off.
    pub dead_node_cache: usize,
    /// Whether a change starts repair at once, and intervals lengthen while nothing changes.
    pub adaptive: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            list_length: 8,
            cyclon_interval: Duration::from_secs(2),
            tman_interval: Duration::from_secs(4),
            finger_interval: Duration::from_secs(8),
            dead_node_interval: Duration::from_secs(1),
            failure_timeout: Duration::from_secs(3),
            hop_timeout: Duration::from_millis(500),
            dead_node_cache: 10,
            adaptive: true,
        }
    }
}

impl Config {
    /// The base intervals of the Scalaris paper's experiment, with Quoit's adaptive behaviour.
    pub fn paper() -> Self {
        Self {
            cyclon_interval: Duration::from_millis(4900),
            tman_interval: Duration::from_secs(10),
            finger_interval: Duration::from_secs(20),
            dead_node_interval: Duration::from_secs(5),
            ..Self::default()
        }
    }

    /// A baseline: gossip runs only on its timers, and they never change.
    #[must_use]
    pub fn at_fixed_intervals(self) -> Self {
        Self { adaptive: false, ..self }
    }

    /// A baseline: the dead are forgotten.
    #[must_use]
    pub fn without_dead_node_cache(self) -> Self {
        Self { dead_node_cache: 0, ..self }
    }

    pub(crate) fn within_bounds(mut self) -> Self {
        self.list_length = self.list_length.clamp(1, MAX_LIST_LENGTH);
        for interval in [
            &mut self.cyclon_interval,
            &mut self.tman_interval,
            &mut self.finger_interval,
            &mut self.dead_node_interval,
            &mut self.failure_timeout,
            &mut self.hop_timeout,
        ] {
            *interval = (*interval).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
        }
        self
    }
}
