//! `/v1/topics/{topic}/events`: a subscription as server-sent events.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderName, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::{FutureExt, StreamExt, stream};
use quoit::{Gap, Message, Subscription};
use serde_json::json;

use super::topics::PREFIX;
use crate::error::Result;
use crate::exchange::{Exchange, number};

pub(crate) const MEDIA_TYPE: &str = "text/event-stream";

/// Keeps proxies from closing a quiet stream, and shows when the client has gone.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// Events that are ready go out together, up to about this size.
const CHUNK_BYTES: usize = 32 << 10;

pub(crate) async fn subscribe(exchange: Exchange) -> Result<Response> {
    let (topic, [from]) = (exchange.name(PREFIX, "/events")?, exchange.query(["from"])?);
    let last = exchange.header(HeaderName::from_static("last-event-id"));
    let last = last.filter(|id| !id.is_empty()).map(|id| number("Last-Event-ID", &id));
    let oldest = from.as_deref() == Some("oldest");
    let from = from.filter(|_| !oldest).map(|from| number("from", &from)).transpose()?;
    // A browser reconnects to the same URL, so the header must win.
    let offset = last.transpose()?.map(|last| last.saturating_add(1)).or(from);
    // The subscription outlives this request, so it does not get the request's deadline.
    let client = &exchange.server.client;
    let subscription = exchange.store.reading(async {
        Ok(match offset {
            Some(offset) => client.subscribe_from(&topic, offset).await?,
            None if oldest => client.subscribe_from_oldest(&topic).await?,
            None => client.subscribe(&topic).await?,
        })
    });
    let chunks = stream::unfold(subscription.await?, |mut subscription| async {
        Some((next_chunk(&mut subscription).await?, subscription))
    });
    let chunks = stream::iter([": subscribed\n\n".to_owned()]).chain(chunks);
    let body = Body::from_stream(chunks.map(Ok::<_, Infallible>));
    // The second header keeps nginx from holding events back.
    Ok(([(header::CONTENT_TYPE, MEDIA_TYPE)], [("x-accel-buffering", "no")], body).into_response())
}

async fn next_chunk(subscription: &mut Subscription) -> Option<String> {
    let Ok(first) = tokio::time::timeout(HEARTBEAT, subscription.next()).await else {
        return Some(":\n\n".to_owned());
    };
    let mut chunk = event(first?);
    while chunk.len() < CHUNK_BYTES
        && let Some(Some(next)) = subscription.next().now_or_never()
    {
        chunk += &event(next);
    }
    Some(chunk)
}

fn event(event: Result<Message, Gap>) -> String {
    let (id, kind, data) = match &event {
        Ok(message) if message.value().is_json() => {
            (message.offset(), "", String::from_utf8_lossy(message.value().as_bytes()))
        }
        Ok(message) => {
            let base64 = BASE64_STANDARD.encode(message.value().as_bytes());
            (message.offset(), "event: bytes\n", base64.into())
        }
        Err(gap) => {
            let (from, to) = gap.offsets().map(|offsets| (offsets.start, offsets.end)).unzip();
            let data = json!({ "from": from, "to": to, "message": gap.to_string() });
            (to.and_then(|to| to.checked_sub(1)), "event: gap\n", data.to_string().into())
        }
    };
    let id = id.map(|id| format!("id: {id}\n")).unwrap_or_default();
    // Every line end of the format. In JSON they can only be white space.
    let data = data.replace("\r\n", "\n").replace(['\r', '\n'], "\ndata: ");
    format!("{id}{kind}data: {data}\n\n")
}
