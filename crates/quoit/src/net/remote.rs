//! A client in another process: one connection at a time, and failover between addresses.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use quoit_core::{Address, ClusterId};
use quoit_node::{Call, Reply};
use quoit_txn::{Failure, Unavailable};
use tokio::time::Instant;

use super::connection::{Connection, Lost};
use super::handshake::{self, Hello};
use crate::{Error, ErrorKind, Result, lock};

/// The wait after every address has failed. It is short because a restart is the usual cause.
const REDIAL_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Remote {
    current: Mutex<Option<Arc<Connection>>>,
    /// One caller dials while the others wait.
    dialler: tokio::sync::Mutex<Dialler>,
    /// Why the last dial failed.
    trouble: Mutex<Option<String>>,
    has_choice: bool,
}

struct Dialler {
    /// The next to try comes first.
    addresses: Vec<Address>,
    /// That of the first node reached. A node of any other cluster is passed over.
    cluster: Option<ClusterId>,
}

impl Dialler {
    /// Tries each address once.
    async fn dial(&mut self) -> Result<Arc<Connection>, String> {
        let mut causes = Vec::new();
        for _ in 0..self.addresses.len() {
            let address = self.addresses[0].clone();
            self.addresses.rotate_left(1);
            let hello = Hello::Client { cluster: self.cluster };
            let cause = match handshake::dial(&address, &hello).await {
                Ok((wire, welcome)) => match welcome.answers(&hello) {
                    Ok(charter) => {
                        self.cluster = Some(charter.cluster);
                        return Ok(Arc::new(Connection::start(address, wire)));
                    }
                    Err(mismatch) => mismatch.to_string(),
                },
                Err(cause) => cause.to_string(),
            };
            causes.push(format!("{address}: {cause}"));
        }
        Err(format!("cannot connect to {}", causes.join("; nor to ")))
    }
}

impl Remote {
    pub(crate) async fn connect(addresses: Vec<Address>) -> Result<Self> {
        if addresses.is_empty() {
            return Err(Error::new(ErrorKind::Config, "a client needs the address of a node"));
        }
        let has_choice = addresses.len() > 1;
        let mut dialler = Dialler { addresses, cluster: None };
        let first = dialler.dial().await.map_err(|why| Error::new(ErrorKind::Unavailable, why))?;
        Ok(Self {
            current: Mutex::new(Some(first)),
            dialler: dialler.into(),
            trouble: Mutex::default(),
            has_choice,
        })
    }

    /// Sends `call` again only when that cannot make it happen twice.
    pub(crate) async fn call(&self, call: &Call, timeout: Duration) -> Result<Reply, Failure> {
        let mut now = Instant::now();
        let deadline = now + timeout;
        let mut connection = self.open_connection();
        loop {
            let Some(open) = connection.take() else {
                let dialled = tokio::time::timeout_at(deadline, Box::pin(self.reconnect())).await;
                connection = Some(dialled.map_err(|_| self.unreachable())?);
                now = Instant::now();
                continue;
            };
            let failure = match open.call(call, now, deadline).await {
                Ok(reply) => {
                    if self.has_choice && is_cut_off(&reply) {
                        self.retire(&open);
                    }
                    return Ok(reply);
                }
                Err(Lost::TooLong(cause)) => return Err(Failure::Invalid(cause)),
                Err(Lost::Unanswered(cause)) if !call.is_repeatable() => {
                    tracing::warn!(%cause, "the outcome of a write is unknown");
                    return Err(Failure::Unknown);
                }
                Err(Lost::Unanswered(cause)) => Failure::Unreachable(cause),
                Err(Lost::Unsent(failure)) => failure,
            };
            if Instant::now() + REDIAL_PAUSE >= deadline {
                return Err(failure);
            }
            self.retire(&open);
            // A node that is shutting down takes connections, and refuses their calls.
            tokio::time::sleep(REDIAL_PAUSE / 10).await;
        }
    }

    fn unreachable(&self) -> Failure {
        Failure::Unreachable(lock(&self.trouble).clone().unwrap_or("no node answered".into()))
    }

    fn open_connection(&self) -> Option<Arc<Connection>> {
        lock(&self.current).clone().filter(|connection| connection.is_open())
    }

    /// Makes later calls go to the next address. Calls under way keep the connection until they end.
    fn retire(&self, connection: &Arc<Connection>) {
        lock(&self.current).take_if(|current| Arc::ptr_eq(current, connection));
    }

    async fn reconnect(&self) -> Arc<Connection> {
        let mut dialler = self.dialler.lock().await;
        loop {
            if let Some(connection) = self.open_connection() {
                return connection;
            }
            match dialler.dial().await {
                Ok(connection) => {
                    *lock(&self.trouble) = None;
                    *lock(&self.current) = Some(connection.clone());
                    return connection;
                }
                Err(trouble) => *lock(&self.trouble) = Some(trouble),
            }
            tokio::time::sleep(REDIAL_PAUSE).await;
        }
    }
}

/// Whether the node that gave `reply` may be on the wrong side of a partition.
fn is_cut_off(reply: &Reply) -> bool {
    use Unavailable::{NoMajority, NoRange};
    let (Reply::Txn(Err(failure)) | Reply::Topics(Err(failure))) = reply else { return false };
    matches!(failure, Failure::Unavailable(NoMajority | NoRange) | Failure::Unknown)
}
