//! Taking transactions.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use bytes::{Buf, Bytes};
use futures::StreamExt;
use log_core::{Batch, Digest, Position};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{Answer, Api, Failure, Query, State, json, json_response, server::PATIENCE};
use crate::budget::Lease;
use crate::driver::{Outcome, Request, Submission};

const MOST_BULK_BYTES: usize = 4 << 20;
const MOST_BULK_COUNT: usize = 8192;
/// Roughly the memory that it takes to wait for one transaction.
const WAITING_COST: usize = 160;
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A body up to this much over its limit is read before it is refused, so that its sender gets to see why.
const DRAINED: usize = 16 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wishes {
    #[serde(default)]
    wait: bool,
    #[serde(default)]
    brief: bool,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Receipt {
    Taken {
        id: Digest,
        #[serde(skip_serializing_if = "Option::is_none")]
        position: Option<Position>,
    },
    Refused {
        status: u16,
        error: String,
    },
}

#[derive(Serialize)]
struct Receipts {
    accepted: usize,
    refused: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    transactions: Option<Vec<Receipt>>,
}

impl From<&Outcome> for Receipt {
    fn from(outcome: &Outcome) -> Self {
        match outcome.as_ref().map_err(Failure::from) {
            Ok(&(id, position)) => Self::Taken { id, position },
            Err(Failure(status, error)) => Self::Refused { status: status.as_u16(), error },
        }
    }
}

pub(super) async fn one(api: State, wishes: Query<Wishes>, body: Body) -> Answer {
    let (transaction, lease) = read(&api, body, Batch::MAX_PAYLOAD).await?;
    if transaction.is_empty() {
        return Err(Failure::bad("the body is empty; send the transaction's bytes"));
    }
    let Wishes { wait, brief: false } = wishes?.0 else {
        return Err(Failure::bad("only a bulk submission can be brief"));
    };
    let outcomes = submit(&api, vec![transaction], wait, lease).await?;
    Ok(json_response(json(&Receipt::from(&outcomes[0]))))
}

pub(super) async fn bulk(api: State, wishes: Query<Wishes>, body: Body) -> Answer {
    let ((mut body, lease), wishes) = (read(&api, body, MOST_BULK_BYTES).await?, wishes?);
    let mut transactions = Vec::new();
    while !body.is_empty() || transactions.is_empty() {
        let len = body
            .try_get_u32()
            .ok()
            .map(|len| len as usize)
            .filter(|len| (1..=body.len()).contains(len));
        let number = transactions.len() + 1;
        let unlike = || {
            format!(
                "transaction {number} is empty or cut short; each follows its length in four big-endian bytes"
            )
        };
        transactions.push(body.split_to(len.ok_or_else(|| Failure::bad(unlike()))?));
        if number > MOST_BULK_COUNT {
            let reason = format!("a request may have at most {MOST_BULK_COUNT} transactions");
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, reason));
        }
    }
    drop(body);
    let outcomes = submit(&api, transactions, wishes.wait, lease).await?;
    let accepted = outcomes.iter().flatten().count();
    let transactions = (!wishes.brief).then(|| outcomes.iter().map(Receipt::from).collect());
    Ok(json_response(api.lease(json(&Receipts {
        accepted,
        refused: outcomes.len() - accepted,
        transactions,
    }))?))
}

/// There is an outcome for each transaction. If all are refused, the request fails as the first does.
async fn submit(
    api: &Api,
    transactions: Vec<Bytes>,
    wait: bool,
    bytes: Lease,
) -> Result<Vec<Outcome>, Failure> {
    api.status()?;
    // The same bytes can be submitted again and again while they are pending, so the pool does not limit the waiting.
    let waiting = api.waiting.try_lease(transactions.len() * WAITING_COST);
    let leases = [
        bytes,
        waiting.ok_or_else(|| {
            Failure::new(StatusCode::TOO_MANY_REQUESTS, "too many transactions are waited for")
        })?,
    ];
    let answer = api.ask(|reply| Request::Submit(Submission { transactions, wait, reply, leases }));
    let late = "it is not final yet, and may still become so. Submitting it again does no harm";
    let outcomes = timeout(LONGEST_WAIT, answer)
        .await
        .map_err(|_| Failure::new(StatusCode::GATEWAY_TIMEOUT, late))??;
    api.metrics.refused.inc_by(outcomes.iter().filter(|outcome| outcome.is_err()).count() as u64);
    match outcomes.first() {
        Some(Err(refusal)) if outcomes.iter().all(Result::is_err) => Err(refusal.into()),
        _ => Ok(outcomes),
    }
}

/// The lease and the buffer grow with what has come, so a client that only announces a large body takes nobody's room.
async fn read(api: &Api, body: Body, limit: usize) -> Result<(Bytes, Lease), Failure> {
    let too_large = || {
        Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body may have at most {limit} bytes"),
        )
    };
    let busy = || Failure::new(StatusCode::TOO_MANY_REQUESTS, "too many requests are being read");
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > limit + DRAINED {
        return Err(too_large());
    }
    let (mut chunks, mut size) = (body.into_data_stream(), 0);
    let mut kept = api.requests.try_lease(0).map(|lease| (Vec::new(), lease));
    let gather = async {
        while size <= limit + DRAINED
            && let Some(chunk) = chunks.next().await
        {
            let chunk = chunk.map_err(Failure::bad)?;
            size += chunk.len();
            kept = kept.take().filter(|_| announced.max(size) <= limit).and_then(
                |(mut bytes, mut lease)| {
                    if size > lease.num_permits() {
                        lease.merge(api.requests.try_lease(size - lease.num_permits())?);
                    }
                    if size > bytes.capacity() {
                        let room =
                            if announced < size { 2 * size } else { announced.min(2 * size) };
                        bytes.reserve_exact(room - bytes.len());
                    }
                    bytes.extend_from_slice(&chunk);
                    Some((bytes, lease))
                },
            );
        }
        Ok::<_, Failure>(())
    };
    timeout(PATIENCE, gather)
        .await
        .map_err(|_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))??;
    let (bytes, lease) = kept.ok_or_else(|| if size > limit { too_large() } else { busy() })?;
    Ok((bytes.into(), lease))
}
