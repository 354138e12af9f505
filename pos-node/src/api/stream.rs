//! The route `/v1/stream`, which sends each entry as a server-sent event once it is final.
//!
//! An event's id is a [`Cursor`], which a client sends back to resume. The cursor also tells which
//! recoveries and relaunches the client knows of, since a position alone does not tell which branch it has read.

use std::{io::Write, sync::Arc, time::Duration};

use axum::body::Body;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use bytes::Bytes;
use log_core::Position;
use serde::Deserialize;
use tokio::sync::OwnedSemaphorePermit;

use super::{Answer, Api, Failure, Query, State, json};
use crate::service::{RequestError, visit_page};

/// An idle stream sends a comment this often, since only a write shows that its client has gone.
const HEARTBEAT: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StreamQuery {
    from: Option<u64>,
    recoveries: Option<usize>,
}

/// How far a client has read. As text it is `GENERATION:NEXT`.
#[derive(Clone, Copy)]
struct Cursor {
    /// The generation of the last [`Rollback`](crate::Rollback) that the client has been told of. On a
    /// chain that was never relaunched, that is the number of recoveries.
    generation: u64,
    /// The position of the next entry that it wants.
    next: Position,
}

impl Cursor {
    fn parse(text: &str) -> Option<Self> {
        let (generation, next) = text.split_once(':')?;
        Some(Self { generation: generation.parse().ok()?, next: Position(next.parse().ok()?) })
    }
}

/// One open stream.
struct Subscription {
    api: Arc<Api>,
    cursor: Cursor,
    _permit: OwnedSemaphorePermit,
}

pub(super) async fn stream(api: State, query: Query<StreamQuery>, headers: HeaderMap) -> Answer {
    let status = api.service.status()?;
    let query = query?;
    let behind = || Failure::unavailable("this node has not been through that many recoveries");
    let cursor = match headers.get("last-event-id") {
        None => {
            let count = query.recoveries.unwrap_or(status.recoveries.len());
            let known = status.recoveries.get(..count).ok_or_else(behind)?;
            Cursor {
                generation: known.last().map_or(0, |last| last.generation),
                next: Position(query.from.unwrap_or(status.head.len)),
            }
        }
        Some(id) => id.to_str().ok().and_then(Cursor::parse).ok_or_else(|| {
            Failure::bad_request("Last-Event-ID is not one that this stream gave")
        })?,
    };
    if cursor.generation > status.generation() {
        return Err(behind());
    }
    // A pruned position must fail now, while the response can still have an error's status code.
    let located = api.log.read_at(&status, move |archive| {
        archive.locate(cursor.next).map(drop).map_err(RequestError::from)
    });
    located.await?;
    let permit = api.streams.clone().try_acquire_owned();
    let _permit = permit.map_err(|_| Failure::unavailable("too many streams are open"))?;
    let subscription = Subscription { api: api.0, cursor, _permit };
    // After a failure the stream sends one `error` event, and ends.
    let chunks = futures::stream::unfold(Some(subscription), async |subscription| {
        let mut subscription = subscription?;
        Some(match next_events(&subscription.api, &mut subscription.cursor).await {
            Ok(chunk) => (Ok::<_, std::convert::Infallible>(chunk), Some(subscription)),
            Err(Failure { reason, .. }) => {
                (Ok(event("error", None, &serde_json::json!({ "error": reason })).into()), None)
            }
        })
    });
    let headers =
        [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
    Ok((headers, Body::from_stream(chunks)).into_response())
}

/// Waits for the events after `cursor`, or for the heartbeat, and moves the cursor past them.
async fn next_events(api: &Api, cursor: &mut Cursor) -> Result<Bytes, Failure> {
    let Cursor { generation, next: from } = *cursor;
    loop {
        let news = api.service.status_when(move |status| {
            status.generation() > generation || status.head.len > from.0
        });
        let Ok(status) = tokio::time::timeout(HEARTBEAT, news).await else {
            return Ok(Bytes::from_static(b":\n\n"));
        };
        let status = status?;
        if let Some(rollback) = status.recoveries.iter().find(|it| it.generation > generation) {
            let next = from.min(Position(rollback.head.len));
            *cursor = Cursor { generation: rollback.generation, next };
            return Ok(event("recovery", Some(*cursor), rollback).into());
        }
        let read = api.log.read_at(&status, move |archive| {
            let mut text = Vec::new();
            let next = visit_page(archive, from, usize::MAX, |entry| {
                let after = Cursor { generation, next: Position(entry.position.0 + 1) };
                text.extend(event("entry", Some(after), &entry));
            });
            next.map(|next| (text, next))
        });
        match read.await {
            // A recovery spoilt the read. The next round tells the client of that recovery.
            Err(_) if api.service.status()?.generation() > generation => {}
            read => {
                let (text, next) = read?;
                cursor.next = next;
                return api.lease(text);
            }
        }
    }
}

fn event(name: &str, id: Option<Cursor>, data: &impl serde::Serialize) -> Vec<u8> {
    let mut text = format!("event: {name}\n").into_bytes();
    if let Some(Cursor { generation, next }) = id {
        _ = writeln!(text, "id: {generation}:{next}");
    }
    [text, b"data: ".into(), json(data), b"\n\n".into()].concat()
}
