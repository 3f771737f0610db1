//! Connections that others make to a node.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quoit_core::limits::FRAME_BYTES;
use quoit_core::{Contact, NodeId};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};

use super::frame::{self, FrameReader, Wire, WireError};
use super::handshake::{self, Hello, Lane, Welcome};
use super::{session, tcp};
use crate::host::{Host, Input, Sorter};
use crate::lock;

/// Each connection costs a task and its buffers. Further ones wait in the kernel's queue.
const CONNECTIONS: usize = 16 << 10;

/// A connection that has not said what it wants by then is dropped.
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

/// Accepting fails when the process is out of file descriptors, and would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// For each peer and lane, the way to end the task that reads from it.
type Readers = Mutex<HashMap<(NodeId, Lane), watch::Sender<()>>>;

pub(crate) async fn listen(host: Arc<Host>, listener: TcpListener) {
    let (places, readers) = (Arc::new(Semaphore::new(CONNECTIONS)), Arc::<Readers>::default());
    while let Ok(place) = places.clone().acquire_owned().await {
        let (stream, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(cause) => {
                tracing::warn!(%cause, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let (host_of_task, readers) = (host.clone(), readers.clone());
        host.tasks.spawn(tracing::info_span!("connection", %from), async move {
            match serve(&host_of_task, stream, &readers).await {
                Ok(()) | Err(WireError::Closed) => {}
                Err(WireError::Io(cause)) => tracing::debug!(%cause, "lost a connection"),
                Err(cause) => tracing::warn!(%cause, "dropped a connection"),
            }
            drop(place);
        });
    }
}

async fn serve(host: &Host, stream: TcpStream, readers: &Readers) -> Result<(), WireError> {
    let mut wire = tcp::wire(stream)?;
    let welcome = Welcome { node: host.contact.clone(), charter: host.charter() };
    let hello = tokio::time::timeout(HELLO_TIMEOUT, handshake::exchange(&mut wire, &welcome)).await;
    let hello = hello.map_err(|_| WireError::Silent(HELLO_TIMEOUT))??;
    if let Err(mismatch) = welcome.answers(&hello) {
        // The dialler sees the same, and reports it.
        tracing::debug!(%mismatch, "refused a connection");
        return Ok(());
    }
    match hello {
        Hello::Probe => Ok(()),
        Hello::Client { .. } => session::serve(host, wire).await,
        Hello::Peer { from, lane, .. } => serve_peer(host, wire, from, lane, readers).await,
    }
}

async fn serve_peer(
    host: &Host,
    Wire { mut reader, mut writer }: Wire,
    from: Contact,
    lane: Lane,
    readers: &Readers,
) -> Result<(), WireError> {
    host.transport.links.heard(&from);
    // The peer's last connection ends before this one is read, so its messages stay in order.
    let (ender, mut replaced) = watch::channel(());
    let previous = lock(readers).insert((from.id, lane), ender.clone());
    if let Some(previous) = previous {
        previous.send_replace(());
        previous.closed().await;
    }
    let Err(cause) = tokio::select! {
        biased;
        _ = replaced.changed() => return Ok(()),
        end = read_peer(host, &mut reader, &from) => end,
    };
    lock(readers).retain(|_, other| !other.same_channel(&ender));
    drop(replaced);
    if cause.is_damage() {
        frame::encode(&cause.to_string(), &mut writer.buffer)?;
        let _ = writer.flush().await;
    }
    Err(cause)
}

async fn read_peer(
    host: &Host,
    reader: &mut FrameReader,
    from: &Contact,
) -> Result<Infallible, WireError> {
    let mut sorter = Sorter::default();
    loop {
        while let Some((message, bytes)) = reader.buffered(FRAME_BYTES)? {
            sorter.add(Input::Peer { from: from.clone(), message }, bytes);
        }
        sorter.push_and_wait(&host.inboxes).await;
        reader.fill().await?;
    }
}
