//! The HTTP server of `serve` and `cluster`.

use std::io::ErrorKind;

use tokio::net::TcpListener;

use crate::exit::{Exit, Outcome};

pub(crate) const DEFAULT_ADDRESS: &str = "127.0.0.1:7480";

const DEFAULT_CONNECTIONS: u64 = 4096;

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
    let max_connections = connections("HTTP", max_connections, 2);
    quoit_http::Options { max_connections, ..quoit_http::Options::default() }
}

/// The connections that are `wanted`, but no more than one `part` of the limit on open files.
pub(crate) fn connections(kind: &str, wanted: Option<u32>, part: u64) -> usize {
    let wanted = wanted.map_or(DEFAULT_CONNECTIONS, u64::from);
    let files = rlimit::increase_nofile_limit(WANTED_FILES.max(part * wanted));
    let spare = files.map_or(wanted, |files| files / part);
    if spare < wanted {
        tracing::warn!(
            "taking only {spare} {kind} connections: 1/{part} of the limit on open files"
        );
    }
    wanted.min(spare) as usize
}
