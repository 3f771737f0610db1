//! What one client of a benchmark does, and how its result is checked.

use quoit::{Client, Result, internal};

use super::load::Tally;

/// The length at which a list of subscribers drops its oldest.
const SUBSCRIBERS: u64 = 4;

const MESSAGE: [u8; 100] = [b'm'; 100];

#[derive(Clone, Copy, Debug, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Workload {
    /// A publish, which is a linearizable read of a topic's list of subscribers
    Publish,
    /// A transaction that reads a topic's list, adds a subscriber and writes the list back
    Subscribe,
}

/// What became of an operation that the store completed.
pub(super) enum Done {
    /// It took this many runs after its first.
    Right { conflicts: u64 },
    /// The store's answer cannot be right.
    Wrong(String),
}

/// One client, with a topic of its own.
pub(super) struct Worker {
    workload: Workload,
    db: Client,
    topic: String,
}

fn subscriber(number: u64) -> String {
    format!("http://subscriber.example/{number}")
}

fn number_of(subscriber: &str) -> Option<u64> {
    subscriber.rsplit_once('/')?.1.parse().ok()
}

/// A topic's list after so many subscriptions.
fn list_after(subscriptions: u64) -> Vec<String> {
    (subscriptions..subscriptions + SUBSCRIBERS).map(subscriber).collect()
}

impl Worker {
    pub(super) fn new(workload: Workload, db: Client, topic: String) -> Self {
        Self { workload, db, topic }
    }

    /// The subscribers are webhooks, as in Scalaris. Those of a benchmark's topic are never called.
    pub(super) async fn prepare(&self) -> Result<()> {
        internal::edit_webhooks(&self.db, &self.topic, |list| *list = list_after(0)).await
    }

    pub(super) async fn step(&self) -> Result<Done> {
        match self.workload {
            Workload::Publish => self.publish().await,
            Workload::Subscribe => self.subscribe().await,
        }
    }

    async fn publish(&self) -> Result<Done> {
        Ok(match self.db.publish_bytes(&self.topic, MESSAGE).await? {
            None => Done::Right { conflicts: 0 },
            Some(offset) => Done::Wrong(format!("the live {} gave offset {offset}", self.topic)),
        })
    }

    async fn subscribe(&self) -> Result<Done> {
        let mut runs = 0;
        let subscribe = |list: &mut Vec<String>| {
            let Some(newest) = list.last().and_then(|newest| number_of(newest)) else {
                return Done::Wrong(format!("{} was read as {list:?}", self.topic));
            };
            list.remove(0);
            list.push(subscriber(newest + 1));
            runs += 1;
            Done::Right { conflicts: runs - 1 }
        };
        internal::edit_webhooks(&self.db, &self.topic, subscribe).await
    }

    /// Checks that the topic holds what the operations of `tally` must have left.
    pub(super) async fn check(&self, tally: &Tally) -> Result<Option<String>> {
        let writes = match self.workload {
            Workload::Publish => 0..=0,
            Workload::Subscribe => tally.succeeded..=tally.succeeded + tally.unknown,
        };
        let list = internal::webhooks(&self.db, &self.topic).await?;
        let is_right = writes.clone().any(|writes| list == list_after(writes));
        Ok((!is_right).then(|| format!("{} holds {list:?} after {writes:?} writes", self.topic)))
    }

    pub(super) async fn clean_up(&self) -> Result<()> {
        internal::erase_topic(&self.db, &self.topic).await
    }
}
