//! What a range's log holds.

use std::sync::Arc;

use quoit_core::Key;
use serde::{Deserialize, Serialize};

use crate::{Member, RangeId};

/// What an entry or a command takes in memory beyond its keys and values, roughly.
pub(crate) const OVERHEAD_BYTES: usize = 128;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Entry<C> {
    Noop,
    /// Everything that was waiting when the slot came free.
    Commands {
        commands: Arc<Vec<C>>,
        bytes: u32,
    },
    Members(Vec<Member>),
    Split {
        at: Key,
        child: RangeId,
    },
}

impl<C> Clone for Entry<C> {
    fn clone(&self) -> Self {
        match self {
            Self::Noop => Self::Noop,
            Self::Commands { commands, bytes } => {
                Self::Commands { commands: commands.clone(), bytes: *bytes }
            }
            Self::Members(members) => Self::Members(members.clone()),
            Self::Split { at, child } => Self::Split { at: at.clone(), child: *child },
        }
    }
}

impl<C> quoit_paxos::Entry for Entry<C> {
    fn noop() -> Self {
        Self::Noop
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Commands { bytes, .. } => OVERHEAD_BYTES + *bytes as usize,
            Self::Noop | Self::Members(_) | Self::Split { .. } => OVERHEAD_BYTES,
        }
    }

    fn is_barrier(&self) -> bool {
        matches!(self, Self::Members(_) | Self::Split { .. })
    }
}
