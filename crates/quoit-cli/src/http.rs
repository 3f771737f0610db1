//! The HTTP server of `serve` and `cluster`.

use std::io::ErrorKind;

use tokio::net::TcpListener;

use crate::exit::{Exit, Outcome};

pub(crate) const DEFAULT_ADDRESS: &str = "127.0.0.1:7480";

/// What a process is allowed if it asks for nothing is often as few as 1,024.
const WANTED_FILES: u64 = 1 << 16;

/// The address that stands for no HTTP server.
pub(crate) const OFF: &str = "off";

pub(crate) async fn listen(address: &str) -> Outcome<TcpListener> {
    TcpListener::bind(address).await.map_err(|cause| match cause.kind() {
        ErrorKind::InvalidInput => {
            Exit::usage(format!("--http must be host:port or off, not {address:?}"))
        }
        _ => Exit::failed(format!(
            "cannot serve HTTP on {address:?}: {cause}; --http takes another address, or off"
        )),
    })
}

/// Settings under which HTTP clients cannot take the file descriptors that the node needs.
pub(crate) fn options(max_connections: Option<u32>) -> quoit_http::Options {
    let mut options = quoit_http::Options::default();
    let wanted = max_connections.map_or(options.max_connections as u64, u64::from);
    let spare =
        rlimit::increase_nofile_limit(WANTED_FILES.max(2 * wanted)).map_or(wanted, |it| it / 2);
    if spare < wanted {
        tracing::warn!("taking only {spare} HTTP connections: half the limit on open files");
    }
    options.max_connections = wanted.min(spare) as usize;
    options
}
