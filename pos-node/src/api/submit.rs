//! The routes that take transactions, one at a time or in bulk. A client is answered once its
//! transactions are durable or, with `wait=true`, final.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use bytes::{Buf, Bytes};
use futures::StreamExt;
use log_core::{Batch, Digest, Position};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{Answer, Api, Failure, Query, State, json, json_response, server::CLIENT_TIMEOUT};
use crate::budget::Lease;
use crate::mailbox::{Accepted, Outcome, Until};
use crate::service::RequestError;

const MAX_BULK_BYTES: usize = 4 << 20;
const MAX_BULK_TRANSACTIONS: usize = 8192;
const MAX_WAIT: Duration = Duration::from_secs(60);
/// A body up to this much over its limit is read to its end before it is refused. Closing the
/// connection while the client is still sending would keep it from seeing the reason.
const MAX_DRAINED_BYTES: usize = 16 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SubmitQuery {
    /// Whether to answer only once the transactions are final.
    #[serde(default)]
    wait: bool,
    /// Whether to answer a bulk submission with the counts alone.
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
            Ok(&Accepted { id, position }) => Self::Taken { id, position },
            Err(Failure { status, reason }) => {
                Self::Refused { status: status.as_u16(), error: reason }
            }
        }
    }
}

pub(super) async fn one(api: State, query: Query<SubmitQuery>, body: Body) -> Answer {
    let (transaction, lease) = read_body(&api, body, Batch::MAX_PAYLOAD).await?;
    if transaction.is_empty() {
        return Err(Failure::bad_request("the body is empty; send the transaction's bytes"));
    }
    let SubmitQuery { wait, brief: false } = query?.0 else {
        return Err(Failure::bad_request("only a bulk submission can be brief"));
    };
    let outcomes = submit(&api, vec![transaction], wait, lease).await?;
    Ok(json_response(json(&Receipt::from(&outcomes[0]))))
}

pub(super) async fn bulk(api: State, query: Query<SubmitQuery>, body: Body) -> Answer {
    let (mut body, lease) = read_body(&api, body, MAX_BULK_BYTES).await?;
    let query = query?;
    let mut transactions = Vec::new();
    while !body.is_empty() || transactions.is_empty() {
        let len = body
            .try_get_u32()
            .ok()
            .map(|len| len as usize)
            .filter(|len| (1..=body.len()).contains(len));
        let number = transactions.len() + 1;
        let malformed = || {
            format!(
                "transaction {number} is empty or cut short; each follows its length in four big-endian bytes"
            )
        };
        transactions.push(body.split_to(len.ok_or_else(|| Failure::bad_request(malformed()))?));
        if number > MAX_BULK_TRANSACTIONS {
            let reason = format!("a request may have at most {MAX_BULK_TRANSACTIONS} transactions");
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, reason));
        }
    }
    // The buffer is freed with its last slice, which should be when the driver has taken them.
    drop(body);
    let outcomes = submit(&api, transactions, query.wait, lease).await?;
    let accepted = outcomes.iter().flatten().count();
    let transactions = (!query.brief).then(|| outcomes.iter().map(Receipt::from).collect());
    Ok(json_response(api.lease(json(&Receipts {
        accepted,
        refused: outcomes.len() - accepted,
        transactions,
    }))?))
}

/// Returns an outcome for each transaction. If all are refused, the request fails with the first refusal.
async fn submit(
    api: &Api,
    transactions: Vec<Bytes>,
    wait: bool,
    lease: Lease,
) -> Result<Vec<Outcome>, Failure> {
    let until = if wait { Until::Final } else { Until::Durable };
    let answer = api.service.submit(transactions, until, lease);
    let outcomes = timeout(MAX_WAIT, answer).await.unwrap_or(Err(RequestError::TimedOut))?;
    match outcomes.first() {
        Some(Err(refusal)) if outcomes.iter().all(Result::is_err) => Err(refusal.into()),
        _ => Ok(outcomes),
    }
}

/// Reads a body of at most `limit` bytes. The lease and the buffer grow only as bytes arrive, so a
/// client that merely announces a large body takes no room from others.
async fn read_body(api: &Api, body: Body, limit: usize) -> Result<(Bytes, Lease), Failure> {
    let too_large = || {
        Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body may have at most {limit} bytes"),
        )
    };
    let busy = || Failure::new(StatusCode::TOO_MANY_REQUESTS, "too many requests are being read");
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > limit + MAX_DRAINED_BYTES {
        return Err(too_large());
    }
    let mut chunks = body.into_data_stream();
    let mut size = 0;
    // It becomes `None` once the body is too large or the budget runs out. The rest is then discarded.
    let mut kept = api.request_bytes.try_lease(0).map(|lease| (Vec::new(), lease));
    let gather = async {
        while size <= limit + MAX_DRAINED_BYTES
            && let Some(chunk) = chunks.next().await
        {
            let chunk = chunk.map_err(Failure::bad_request)?;
            size += chunk.len();
            kept = kept.take().filter(|_| announced.max(size) <= limit).and_then(
                |(mut bytes, mut lease)| {
                    if size > lease.num_permits() {
                        lease.merge(api.request_bytes.try_lease(size - lease.num_permits())?);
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
    timeout(CLIENT_TIMEOUT, gather)
        .await
        .map_err(|_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))??;
    let (bytes, lease) = kept.ok_or_else(|| if size > limit { too_large() } else { busy() })?;
    Ok((bytes.into(), lease))
}
