//! `/health` and `/v1/status`.

use axum::response::Response;
use serde_json::json;

use crate::error::Result;
use crate::exchange::Exchange;

pub(crate) async fn health(exchange: Exchange) -> Result<Response> {
    exchange.store.health().await?;
    Ok(exchange.json(&json!({ "status": "ok" })))
}

pub(crate) async fn status(exchange: Exchange) -> Result<Response> {
    let status = exchange.store.status().await?;
    Ok(exchange.json(&status))
}
