//! What a durable topic keeps.

use std::time::Duration;

use quoit_txn::append;

/// How much a durable topic keeps. A message is dropped, oldest first, as soon as any limit says
/// so, whether or not it has been read. No limit may be zero.
///
/// The default has only the limit that always holds: a topic keeps at most 128 MiB, in which a
/// message counts with the topic's name and 11 bytes more.
///
/// ```
/// # use std::time::Duration;
/// let retention = quoit::Retention::default().messages(10_000).age(Duration::from_secs(3600));
/// assert_eq!(retention.max_messages(), Some(10_000));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention(pub(super) append::Retention);

impl Retention {
    /// Keeps only the newest `count` messages.
    #[must_use]
    pub fn messages(self, count: u64) -> Self {
        Self(append::Retention { messages: Some(count), ..self.0 })
    }

    /// Keeps only as many messages as fit in `bytes`, but always the newest.
    #[must_use]
    pub fn bytes(self, bytes: u64) -> Self {
        Self(append::Retention { bytes: Some(bytes), ..self.0 })
    }

    /// Drops a message soon after it is this old, by the nodes' clocks.
    #[must_use]
    pub fn age(self, age: Duration) -> Self {
        Self(append::Retention { age: Some(age), ..self.0 })
    }

    /// The limit set by [`messages`](Self::messages).
    pub fn max_messages(&self) -> Option<u64> {
        self.0.messages
    }

    /// The limit set by [`bytes`](Self::bytes).
    pub fn max_bytes(&self) -> Option<u64> {
        self.0.bytes
    }

    /// The limit set by [`age`](Self::age).
    pub fn max_age(&self) -> Option<Duration> {
        self.0.age
    }
}

/// A topic at one instant.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopicInfo {
    /// `None` if the topic is live.
    pub retention: Option<Retention>,
    /// The offset of the oldest message held, or `next_offset` if there is none.
    pub first_offset: u64,
    /// The offset that the next stored message gets.
    pub next_offset: u64,
    /// The size of the messages held.
    pub bytes: u64,
}

impl TopicInfo {
    pub(super) fn of(head: append::Head) -> Self {
        let retention = head.retention.map(Retention);
        Self { retention, first_offset: head.first, next_offset: head.next, bytes: head.bytes }
    }
}
