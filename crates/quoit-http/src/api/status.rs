//! `/health` and `/v1/status`.

use axum::response::Response;
use serde_json::json;

use crate::error::Result;
use crate::exchange::Exchange;

pub(crate) async fn health(exchange: Exchange) -> Result<Response> {
    // A reason may name keys.
    exchange.store.health().await.map_err(|error| match exchange.caller.is_stranger() {
        true => error.code.because("the node is not healthy; ask with a token for the reason"),
        false => error,
    })?;
    Ok(exchange.json(&json!({ "status": "ok" })))
}

pub(crate) async fn status(exchange: Exchange) -> Result<Response> {
    let status = exchange.store.status().await?;
    Ok(exchange.json(&status))
}
