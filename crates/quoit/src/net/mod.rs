//! Connections between nodes, and between clients and nodes.
//!
//! Every connection starts with a [`handshake`] and then carries [`frame`]s.

mod connection;
mod frame;
mod handshake;
mod protocol;
mod remote;
mod tcp;

pub(crate) use protocol::LONGEST_TIMEOUT;
pub(crate) use remote::Remote;
pub(crate) use tcp::parse_address;
