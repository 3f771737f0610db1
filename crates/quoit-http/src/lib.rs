//! Quoit over HTTP: the REST API, Scalaris JSON-RPC, webhooks, metrics and the dashboard.
//!
//! A request passes through these modules in order:
//!
//! 1. `edge` accepts the connection, and refuses whoever is too slow, too large or foreign.
//! 2. `routes` is the one table of paths, with the right that each needs.
//! 3. `api`, `scalaris` or `dashboard` answers, reaching the cluster through `store`.
//!
//! This crate is an implementation detail of [Quoit](https://docs.rs/quoit) and has no stable API.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this crate does I/O")]

mod api;
mod dashboard;
mod edge;
mod error;
mod exchange;
mod json;
mod metrics;
mod routes;
mod scalaris;
mod store;
mod webhook;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use quoit::Client;
use quoit::internal::{LocalCluster, Tokens};
use tokio::net::TcpListener;
use tokio::sync::{OnceCell, Semaphore};
use tokio_rustls::TlsAcceptor;

pub use webhook::AllowedHost;

/// Each scan holds a few MiB before its size is known and can be charged.
const CONCURRENT_SCANS: usize = 32;

/// The settings of one HTTP server.
#[derive(Clone)]
pub struct Options {
    /// With these the server speaks only HTTPS, and asks for a token.
    pub credentials: Option<(TlsAcceptor, Tokens)>,
    /// Host names, beside `localhost` and IP addresses, under which loopback may be reached.
    pub host_names: Vec<String>,
    /// How many connections may be open at once.
    pub max_connections: usize,
    /// The bytes that all large requests and answers together may hold.
    pub buffer_bytes: usize,
    /// How long a client may stall within a request or an answer, and a webhook may take.
    pub patience: Duration,
    /// Where webhooks may go.
    pub webhook_allow: Vec<AllowedHost>,
    /// Gives the dashboard its fault buttons.
    pub local_cluster: Option<Arc<LocalCluster>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            credentials: None,
            host_names: Vec::new(),
            max_connections: 4096,
            buffer_bytes: 128 << 20,
            patience: Duration::from_secs(10),
            webhook_allow: Vec::new(),
            local_cluster: None,
        }
    }
}

/// What all requests to one server share.
struct Server {
    client: Client,
    options: Options,
    budget: edge::Budget,
    scans: Semaphore,
    seal: scalaris::Seal,
    /// The replication factor, which never changes.
    replicas: OnceCell<u8>,
    metrics: metrics::Metrics,
}

/// Serves the cluster behind `client` on `listener`, and sends the webhooks of what is published
/// through its node. Dropping the future closes every connection.
///
/// Each request ends within the client's [timeout](Client::with_timeout).
pub async fn serve(listener: TcpListener, client: Client, options: Options) -> Infallible {
    let server = Arc::new(Server {
        budget: edge::Budget::new(options.buffer_bytes),
        scans: Semaphore::new(CONCURRENT_SCANS),
        seal: scalaris::Seal::default(),
        replicas: OnceCell::new(),
        metrics: metrics::Metrics::new(),
        client,
        options,
    });
    tokio::select! {
        never = edge::accept(listener, &server) => never,
        never = webhook::deliver(server.clone()) => never,
    }
}
