//! What is due to webhooks. The node that a message is published through queues it, and whoever
//! speaks HTTP for that node takes it.

use std::sync::Arc;

use quoit_core::{Time, Value};
use quoit_txn::Failure;

use super::{Io, OVERLOADED};
use crate::call::ITEM_BYTES;
use crate::{Reply, Topic, WebhookDelivery, WebhooksDue};

/// It is all that a node with no sender ever holds.
const FULL_BYTES: usize = 16 << 20;

pub(super) struct Webhooks<H> {
    due: WebhooksDue,
    bytes: usize,
    /// Who is waiting, and until when.
    taker: Option<(H, Time)>,
    has_warned: bool,
}

impl<H> Webhooks<H> {
    pub(super) fn new() -> Self {
        Self { due: WebhooksDue::default(), bytes: 0, taker: None, has_warned: false }
    }

    pub(super) fn add(&mut self, topic: &Topic, urls: &Arc<[String]>, message: &Value) {
        // A benchmark's lists name nobody.
        if urls.is_empty() || topic.is_scratch() {
            return;
        }
        if self.bytes >= FULL_BYTES {
            self.due.dropped += urls.len() as u64;
            if !std::mem::replace(&mut self.has_warned, true) {
                tracing::warn!(?topic, "dropping messages for webhooks, as none is being sent");
            }
            return;
        }
        let (topic, message) = (topic.name().to_owned(), message.clone());
        self.bytes += ITEM_BYTES + topic.len() + message.payload().len();
        self.bytes += urls.iter().map(String::len).sum::<usize>();
        self.due.deliveries.push(WebhookDelivery { topic, urls: urls.clone(), message });
    }

    pub(super) fn take(&mut self, io: &mut Io<'_, H>, caller: H, until: Time) {
        self.drain(io, &OVERLOADED);
        self.taker = Some((caller, until));
    }

    pub(super) fn drain(&mut self, io: &mut Io<'_, H>, failure: &Failure) {
        if let Some((caller, _)) = self.taker.take() {
            io.reply(caller, Err(failure.clone()));
        }
    }

    pub(super) fn flush(&mut self, io: &mut Io<'_, H>) {
        let is_due = self.bytes > 0 || self.wake_at() <= io.now;
        if let Some((caller, _)) = self.taker.take_if(|_| is_due) {
            self.bytes = 0;
            io.reply(caller, Ok(Reply::Webhooks(std::mem::take(&mut self.due))));
        }
    }

    pub(super) fn wake_at(&self) -> Time {
        self.taker.as_ref().map_or(Time::NEVER, |(_, until)| *until)
    }
}
