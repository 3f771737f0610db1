//! Strictly serializable transactions over ranges.
//!
//! This crate is an implementation detail of [Quoit](https://docs.rs/quoit) and has no stable API.

mod json;
mod op;
mod request;
mod transaction;

pub use json::same_value;
pub use op::{Expected, Op, Output, Rejection};
pub use request::{
    Age, Check, Claim, Failure, Outcome, PAGE_ITEMS, Page, Request, Response, Seen, Unavailable,
    Version, Versioned,
};
pub use transaction::{Answer, Item, Port, Transaction};
