//! Connections between nodes, and between clients and nodes.
//!
//! Every connection starts with a [`handshake`] and then carries [`frame`]s.
//!
//! | connection | dialling side | listening side |
//! |---|---|---|
//! | node to node | [`links`] | [`listener`] |
//! | client to node | [`remote`], [`connection`] | [`session`] |

mod connection;
mod frame;
mod handshake;
mod links;
mod listener;
mod protocol;
mod remote;
mod search;
mod session;
mod tcp;
mod transport;

pub(crate) use handshake::Charter;
pub(crate) use listener::listen;
pub(crate) use protocol::{CallId, LONGEST_TIMEOUT, ToClient};
pub(crate) use remote::Remote;
pub(crate) use search::search;
pub(crate) use tcp::{bind, parse_address};
pub(crate) use transport::{InProcess, Partition, Transport};
