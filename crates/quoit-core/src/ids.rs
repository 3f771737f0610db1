//! Names of clusters, nodes and zones.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// Defines a random 64-bit id that prints as 16 hexadecimal digits.
#[macro_export]
macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name(pub u64);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }
    };
}

/// Defines a counter that cannot be mixed up with any other.
#[macro_export]
macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name(pub u64);

        impl $name {
            /// The one after this. It saturates, so a damaged value cannot cause a panic.
            #[must_use]
            pub const fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

random_id! {
    /// Drawn when a cluster is founded.
    ClusterId
}

random_id! {
    /// Drawn when a node starts without data, and stored with its data.
    NodeId
}

counter! {
    /// Counts a node's starts. The new value is on disk before the node sends anything.
    Incarnation
}

macro_rules! shared_text {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(Arc<str>);

        impl $name {
            /// The text itself.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                Self(text.into())
            }
        }

        // Escaped, because the text may come from a peer and end up in a log line.
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.escape_debug().fmt(f)
            }
        }
    };
}

shared_text! {
    /// Where a node was last known to listen, as `host:port`. Only hosts look inside.
    Address
}

shared_text! {
    /// A group of nodes that may fail together. Empty for a node that was given no zone.
    Zone
}

/// Enough to send to a node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Contact {
    /// Who must answer. A message is never delivered to another node at the same address.
    pub id: NodeId,
    /// A hint: the host prefers an address it has heard from the node itself.
    pub address: Address,
}
