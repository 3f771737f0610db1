//! Logs on stderr.
//!
//! A thread of their own writes them, so a terminal or a pipe that is not read never holds up a
//! node. What does not fit in that thread's queue is dropped, and counted.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use crate::exit::{Exit, Outcome};

const QUEUED_LINES: usize = 4 << 10;

/// How long the last lines may take at the end, in case nobody reads them.
const LAST_LINES: Duration = Duration::from_secs(1);

static DROPPED: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    #[default]
    Text,
    /// One object a line
    Json,
}

enum Item {
    Line(Vec<u8>),
    /// Dropped once all before it is written.
    Mark(#[expect(dead_code, reason = "its drop is the signal")] SyncSender<()>),
}

#[derive(Clone)]
struct Queue(SyncSender<Item>);

/// Each event comes in one call.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(Item::Line(line.to_vec())).is_err() {
            DROPPED.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<'a> MakeWriter<'a> for Queue {
    type Writer = &'a Self;

    fn make_writer(&'a self) -> &'a Self {
        self
    }
}

/// Dropping this waits for the lines that are queued.
pub(crate) struct Logs(Queue);

impl Drop for Logs {
    fn drop(&mut self) {
        let (mark, passed) = mpsc::sync_channel(0);
        if self.0.0.try_send(Item::Mark(mark)).is_ok() {
            let _ = passed.recv_timeout(LAST_LINES);
        }
    }
}

fn write_out(items: &Receiver<Item>) {
    loop {
        let Ok(item) = items.try_recv().or_else(|_| {
            if let dropped @ 1.. = DROPPED.swap(0, Ordering::Relaxed) {
                tracing::warn!(
                    dropped,
                    "log lines were dropped, because stderr was not read in time"
                );
            }
            items.recv()
        }) else {
            return;
        };
        if let Item::Line(line) = item {
            let _ = io::stderr().write_all(&line);
        }
    }
}

/// Logs what `RUST_LOG` asks for, or else what `default` does.
pub(crate) fn start(default: &str, format: Format) -> Outcome<Logs> {
    let asked = std::env::var("RUST_LOG").ok().filter(|filter| !filter.trim().is_empty());
    let filter = asked.as_deref().unwrap_or(default);
    let targets: Targets = filter
        .parse()
        .map_err(|cause| Exit::usage(format!("RUST_LOG={filter:?} is not a filter: {cause}")))?;
    let (queue, items) = mpsc::sync_channel(QUEUED_LINES);
    std::thread::Builder::new().name("quoit-log".into()).spawn(move || write_out(&items))?;
    let queue = Queue(queue);
    let lines = tracing_subscriber::fmt::layer().with_writer(queue.clone());
    let lines = match format {
        Format::Text => lines.with_target(false).boxed(),
        Format::Json => lines.json().flatten_event(true).with_current_span(false).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(targets).init();
    Ok(Logs(queue))
}
