//! A topic's keys. They form one family, in this order: bookmarks, messages, head, roster.

use std::fmt;

use quoit_core::limits::Limit;
use quoit_core::{Key, Space, Span, Value};
use quoit_txn::append::{self, Edit, Head};
use quoit_txn::{Failure, Op, Transaction};
use serde::{Deserialize, Serialize};

pub(crate) const BOOKMARK: &[u8] = b"c";
const ROSTER: &[u8] = b"r";

/// It must fit in what a key may add to a topic's name.
const SUBSCRIBER_NAME_BYTES: usize = 256;

/// A topic, named by the key of its roster, since that is what every publish reads.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Key")]
pub struct Topic(Key);

impl Topic {
    /// The topic called `name` for a client whose keys lie in `space`.
    pub fn new(space: Space, name: &str) -> Result<Self, Failure> {
        Limit::KeyBytes.check(name.len())?;
        let space = if space == Space::User { Space::Topic } else { space };
        Ok(Self(Key::in_family(space, name, ROSTER)))
    }

    /// The name that its users gave it.
    pub fn name(&self) -> &str {
        self.0.family().map_or("", |(name, _)| name)
    }

    /// Where the subscriber called `name` keeps its offset.
    pub fn bookmark(&self, name: &str) -> Result<Bookmark, Failure> {
        if name.len() > SUBSCRIBER_NAME_BYTES {
            return Err(Failure::Invalid(format!(
                "the subscriber's name is {} bytes; the limit is {SUBSCRIBER_NAME_BYTES}",
                name.len()
            )));
        }
        Ok(Bookmark(self.0.sibling(&[BOOKMARK, name.as_bytes()].concat())))
    }

    pub(crate) fn is_scratch(&self) -> bool {
        self.0.name_in(Space::Bench).is_some()
    }

    pub(crate) fn roster_key(&self) -> &Key {
        &self.0
    }

    pub(crate) fn head_key(&self) -> Key {
        self.0.sibling(append::HEAD)
    }

    pub(crate) fn span(&self) -> Span {
        Span { start: self.0.boundary(), end: Some(self.0.successor()) }
    }

    pub(crate) fn edit(&self, edit: Edit) -> Op {
        Op::Log { key: self.head_key(), edit }
    }

    pub(crate) fn decode_head(&self, stored: Option<&Value>) -> Result<Head, Failure> {
        Head::decode(stored).ok_or_else(|| self.damaged("head"))
    }

    pub(crate) fn damaged(&self, part: &str) -> Failure {
        Failure::Invalid(format!("the {part} of topic {self:?} is damaged or from a newer version"))
    }
}

impl TryFrom<Key> for Topic {
    type Error = &'static str;

    fn try_from(key: Key) -> Result<Self, Self::Error> {
        match key.family() {
            Some((name, ROSTER)) if name.len() <= Limit::KeyBytes.max() => Ok(Self(key)),
            _ => Err("the key names no topic"),
        }
    }
}

impl fmt::Debug for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name().fmt(f)
    }
}

/// The key at which a named subscriber keeps the offset of its next message, as a JSON number.
#[derive(Clone, Debug)]
pub struct Bookmark(Key);

impl Bookmark {
    /// The offset, as `transaction` sees it.
    pub async fn read(&self, transaction: &mut Transaction) -> Result<Option<u64>, Failure> {
        let Some(item) = transaction.get(self.0.clone()).await? else { return Ok(None) };
        let offset = str::from_utf8(item.value.payload()).ok().and_then(|text| text.parse().ok());
        offset.map(Some).ok_or_else(|| Failure::Invalid("a subscriber's offset is damaged".into()))
    }

    /// The operation that sets the offset, or removes it.
    pub fn set(&self, offset: Option<u64>) -> Op {
        let key = self.0.clone();
        match offset {
            Some(offset) => Op::Put { key, value: Value::Json(offset.to_string().into()) },
            None => Op::Delete { key },
        }
    }

    /// Has `transaction` move the bookmark past `offset`, unless it is past it already. The read
    /// lets only one of two such transactions commit.
    pub async fn move_past(
        &self,
        transaction: &mut Transaction,
        offset: u64,
    ) -> Result<bool, Failure> {
        let is_behind = self.read(transaction).await?.is_none_or(|next| next <= offset);
        if is_behind {
            transaction.push(self.set(Some(offset.saturating_add(1))))?;
        }
        Ok(is_behind)
    }
}
