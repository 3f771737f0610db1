//! What one client of a benchmark does, and how its result is checked.

use quoit::{Client, Result};

use super::load::Tally;

/// The length at which a list of subscribers drops its oldest.
const SUBSCRIBERS: u64 = 4;

#[derive(Clone, Copy, Debug, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Workload {
    /// A linearizable read of a topic's list of subscribers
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
    /// The topic's first list, as it is stored.
    first: Vec<u8>,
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
        let first = serde_json::Value::from(list_after(0)).to_string().into_bytes();
        Self { workload, db, topic, first }
    }

    pub(super) async fn prepare(&self) -> Result<()> {
        self.db.put(&self.topic, &list_after(0)).await
    }

    pub(super) async fn step(&self) -> Result<Done> {
        match self.workload {
            Workload::Publish => self.publish().await,
            Workload::Subscribe => self.subscribe().await,
        }
    }

    async fn publish(&self) -> Result<Done> {
        Ok(match self.db.get_value(&self.topic).await? {
            Some(list) if list.as_bytes() == self.first => Done::Right { conflicts: 0 },
            other => Done::Wrong(format!("{} was read as {other:?}", self.topic)),
        })
    }

    async fn subscribe(&self) -> Result<Done> {
        let topic = self.topic.as_str();
        let subscribe = async move |tx: &mut quoit::Tx| {
            let mut list: Vec<String> = tx.get(topic).await?.unwrap_or_default();
            let Some(newest) = list.last().and_then(|newest| number_of(newest)) else {
                return Ok(Done::Wrong(format!("{topic} was read as {list:?}")));
            };
            list.remove(0);
            list.push(subscriber(newest + 1));
            tx.put(topic, &list)?;
            Ok(Done::Right { conflicts: quoit::internal::conflicts(tx).into() })
        };
        self.db.transact(subscribe).await
    }

    /// Checks that the topic holds what the operations of `tally` must have left.
    pub(super) async fn check(&self, tally: &Tally) -> Result<Option<String>> {
        let writes = match self.workload {
            Workload::Publish => 0..=0,
            Workload::Subscribe => tally.succeeded..=tally.succeeded + tally.unknown,
        };
        let list: Vec<String> = self.db.get(&self.topic).await?.unwrap_or_default();
        let is_right = writes.clone().any(|writes| list == list_after(writes));
        Ok((!is_right).then(|| format!("{} holds {list:?} after {writes:?} writes", self.topic)))
    }

    pub(super) async fn clean_up(&self) -> Result<()> {
        self.db.delete(&self.topic).await.map(drop)
    }
}
