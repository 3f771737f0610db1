//! The publishes that wait on this node, by topic.

use std::collections::BTreeMap;
use std::time::Duration;

use quoit_core::Time;
use quoit_core::limits::Limit;
use quoit_txn::{Failure, Response};

use super::links::Links;
use super::outlet::{Outlet, Post};
use super::{Io, PostOffice};
use crate::{Reply, Topic};

/// How often deadlines are looked at, and outlets that went unused are dropped.
const SWEEP: Duration = Duration::from_millis(100);

pub(super) struct Publisher<H> {
    outlets: BTreeMap<Topic, Outlet<H>>,
    /// The topics whose outlets have posts and no request under way.
    ready: Vec<Topic>,
    sweep_at: Time,
}

impl<H> Publisher<H> {
    pub(super) fn new() -> Self {
        Self { outlets: BTreeMap::new(), ready: Vec::new(), sweep_at: Time::NEVER }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.outlets.is_empty()
    }

    /// `caller` is answered once the last of `posts` is done.
    pub(super) fn accept(
        &mut self,
        io: &mut Io<'_, H>,
        caller: H,
        deadline: Time,
        topic: Topic,
        posts: impl AsRef<[Post]> + IntoIterator<Item = Post>,
    ) {
        // A bad message must not fail the append that it would share with others.
        if let Err(failure) = validate(posts.as_ref()) {
            return io.reply(caller, Err(failure));
        }
        if posts.as_ref().is_empty() {
            return io.reply(caller, Ok(Reply::Published { offset: None }));
        }
        let outlet = match self.outlets.get_mut(&topic) {
            Some(outlet) => outlet,
            None => self.outlets.entry(topic.clone()).or_insert_with(Outlet::new),
        };
        outlet.add(caller, deadline, posts);
        if outlet.becomes_ready() {
            self.ready.push(topic);
        }
        self.sweep_at = self.sweep_at.min(io.now + SWEEP);
    }

    pub(super) fn answered(
        &mut self,
        io: &mut Io<'_, H>,
        post: &mut PostOffice<H>,
        topic: Topic,
        result: Result<Response, Failure>,
    ) {
        let Some(outlet) = self.outlets.get_mut(&topic) else { return };
        outlet.answered(io, post, &topic, result);
        if outlet.becomes_ready() {
            self.ready.push(topic);
        }
    }

    pub(super) fn flush(&mut self, io: &mut Io<'_, H>, links: &Links) {
        if self.sweep_at <= io.now {
            self.outlets.retain(|_, outlet| outlet.sweep(io));
            self.sweep_at = if self.is_idle() { Time::NEVER } else { io.now + SWEEP };
        }
        let outlets = &mut self.outlets;
        self.ready
            .retain(|topic| outlets.get_mut(topic).is_some_and(|it| !it.start(io, links, topic)));
    }

    pub(super) fn wake_at(&self) -> Time {
        self.sweep_at
    }
}

fn validate(posts: &[Post]) -> Result<(), Failure> {
    Limit::TransactionKeys.check(posts.len())?;
    posts.iter().try_for_each(|post| post.message.validate())?;
    Ok(Limit::TransactionBytes
        .check(posts.iter().map(|post| post.message.payload().len()).sum())?)
}
