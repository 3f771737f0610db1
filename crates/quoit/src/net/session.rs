//! A node's side of a remote client's connection.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use quoit_core::limits::FRAME_BYTES;
use quoit_node::{Call, MonitorCall};
use quoit_txn::Failure;
use tokio::sync::Semaphore;
use tokio::time::MissedTickBehavior;

use super::frame::{self, FrameReader, FrameWriter, KEPT_BUFFER_BYTES, Wire, WireError};
use super::protocol::{CallId, HEARTBEAT, LONGEST_TIMEOUT, ToClient, ToNode, WINDOW};
use crate::host::{Caller, Host, Input, Mailbox, Phase, Sorter};

/// How long a client gets to read its goodbye. Closing a socket that has unread bytes resets it,
/// and the reset can overtake the goodbye.
const LINGER: Duration = Duration::from_secs(1);

struct Session<'a> {
    host: &'a Host,
    outbox: Arc<Mailbox<ToClient>>,
    /// A call has a place from when it is read until its reply is written. That bounds `outbox`.
    window: Semaphore,
}

/// The calls that have been read.
#[derive(Default)]
struct Intake {
    sorter: Sorter,
    last: CallId,
}

pub(super) async fn serve(host: &Host, Wire { reader, writer }: Wire) -> Result<(), WireError> {
    let _counted = host.sessions.subscribe();
    let outbox = Arc::new(Mailbox::new(WINDOW));
    let session = Session { host, outbox, window: Semaphore::new(WINDOW) };
    let end = tokio::select! {
        biased;
        end = session.read_to_end(reader) => end,
        Err(cause) = session.write(writer) => Err(cause),
    };
    session.outbox.close();
    end
}

impl Session<'_> {
    async fn read_to_end(&self, mut reader: FrameReader) -> Result<(), WireError> {
        let mut intake = Intake::default();
        let end = tokio::select! {
            biased;
            Err(cause) = self.read(&mut reader, &mut intake) => Err(cause),
            () = self.host.life.reached(Phase::Draining) => Ok(()),
        };
        intake.sorter.push(&self.host.inboxes);
        let reason = match &end {
            Ok(()) => "the node is shutting down".to_owned(),
            Err(cause) if cause.is_damage() => format!("the node got {cause}"),
            Err(_) => return end,
        };
        let _all_answered = self.window.acquire_many(WINDOW as u32).await;
        let _ = self.outbox.push(ToClient::Goodbye { reason, last_started: intake.last });
        let _ = tokio::time::timeout(LINGER, reader.discard_to_end()).await;
        end
    }

    async fn read(
        &self,
        reader: &mut FrameReader,
        intake: &mut Intake,
    ) -> Result<Infallible, WireError> {
        loop {
            while let Some((message, bytes)) = reader.buffered(FRAME_BYTES)? {
                let ToNode::Call { id, timeout, call } = message;
                self.start(id, call, timeout.min(LONGEST_TIMEOUT), bytes, intake).await;
            }
            intake.sorter.push(&self.host.inboxes);
            reader.fill().await?;
        }
    }

    async fn start(
        &self,
        id: CallId,
        call: Call,
        mut timeout: Duration,
        bytes: usize,
        intake: &mut Intake,
    ) {
        let at_once = self.window.try_acquire().ok().zip(self.host.edge.try_admit(bytes));
        let (in_window, admitted) = match at_once {
            Some((in_window, place)) => (Some(in_window), Ok(place)),
            None => {
                // The places may be held by the very calls that are still in the sorter.
                intake.sorter.push(&self.host.inboxes);
                (self.window.acquire().await.ok(), self.host.admit(bytes, &mut timeout).await)
            }
        };
        in_window.into_iter().for_each(|place| place.forget());
        intake.last = id;
        match admitted {
            Ok(_) if matches!(call, Call::Monitor(MonitorCall::HandOver)) => {
                let failure = Failure::Invalid("only a node's own process may stop it".into());
                drop(self.outbox.push(ToClient::Refused { id, failure }));
            }
            Ok(place) => {
                let place = (!call.is_idle()).then_some(place);
                let reply_to = Caller::remote(self.outbox.clone(), id, place);
                intake.sorter.add(Input::Call { reply_to, call, timeout }, 0);
            }
            Err(failure) => drop(self.outbox.push(ToClient::Refused { id, failure })),
        }
    }

    async fn write(&self, mut writer: FrameWriter) -> Result<Infallible, WireError> {
        let mut heartbeat = tokio::time::interval(HEARTBEAT);
        heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut messages = Vec::new();
        loop {
            tokio::select! {
                biased;
                () = self.outbox.filled() => self.outbox.take(&mut messages),
                _ = heartbeat.tick() => messages.push(ToClient::Heartbeat),
            }
            let answers = messages.iter().filter(|message| message.ends_a_call()).count();
            for message in messages.drain(..) {
                frame::encode(&message, &mut writer.buffer)?;
                if writer.buffer.len() >= KEPT_BUFFER_BYTES {
                    writer.flush().await?;
                }
            }
            writer.flush().await?;
            self.window.add_permits(answers);
        }
    }
}
