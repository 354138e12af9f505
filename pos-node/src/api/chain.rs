//! The state of the chain, and of this node.

use axum::http::header;
use axum::response::IntoResponse;
use certify::Epoch;
use epoch_compiler::Archive;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, Failure, Path, Query, State, json as encode, json_response};
use crate::{driver::Request, keys::parse_id};

/// A list ends with the item that takes it past this.
const BYTES_A_PAGE: usize = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Since {
    from: Option<std::num::NonZeroU64>,
}

impl Since {
    fn epoch(&self) -> Epoch {
        Epoch(self.from.map_or(1, u64::from))
    }
}

pub(super) async fn status(api: State) -> Answer {
    let status = api.status()?;
    let first = Archive::new(&api.reader, status.sequence).first()?;
    Ok(json_response(encode(&json!({
        "chain": api.chain,
        "id": api.id,
        "epoch": status.epoch.number(),
        "protocol": status.protocol.name(),
        "protocol_version": status.protocol.version(),
        "sequence": status.sequence,
        "first_sequence": first,
        "head": status.head,
        "validating": status.validating,
        "halted": status.halted,
        "pending": status.pending,
        "peers": api.network.connected().len(),
        "recoveries": status.recoveries,
    }))))
}

/// Healthy is what it takes to finalize: open, not halted, and in touch with a quorum.
pub(super) async fn health(api: State) -> Answer {
    let (status, connected) = (api.status()?, api.network.connected());
    let committee = status.epoch.committee();
    let reached = committee.members().filter(|(_, id, _)| **id == api.id || connected.contains(id));
    if status.halted {
        return Err(Failure::unavailable("the proof of a fork has halted this node"));
    }
    if reached.map(|(_, _, weight)| weight.0).sum::<u128>() < committee.thresholds().quorum().0 {
        return Err(Failure::unavailable("the node is not connected to a quorum of the committee"));
    }
    Ok(json_response(encode(&json!({ "ok": true }))))
}

pub(super) async fn metrics(api: State) -> impl IntoResponse {
    let text = api.metrics.render(api.status().ok().as_ref(), api.network.connected().len());
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

pub(super) async fn genesis(api: State) -> impl IntoResponse {
    json_response(api.genesis.clone())
}

pub(super) async fn account(api: State, id: Path<String>) -> Answer {
    let id = parse_id(&id?).map_err(Failure::bad)?;
    api.status()?;
    let account = api.ask(|reply| Request::Account(id, reply)).await?;
    Ok(json_response(api.lease(encode(
        &account.ok_or_else(|| Failure::missing(format!("there is no account {id}")))?,
    ))?))
}

pub(super) async fn committee(api: State, epoch: Path<u64>) -> Answer {
    let epoch = Epoch(epoch?.0);
    api.read(move |archive| {
        let members = archive.members(epoch)?.ok_or_else(|| Failure::missing(format!("epoch {epoch} has not opened")))?;
        let (committee, thresholds) = (members.committee(), members.committee().thresholds());
        let listed = committee.members().map(|(member, id, weight)| json!({ "id": id, "weight": weight, "keys": members.keys(member) }));
        Ok(encode(&json!({
            "epoch": epoch,
            "mapping": committee.mapping(),
            "total": thresholds.total(),
            "quorum": thresholds.quorum(),
            "members": listed.collect::<Vec<_>>(),
        })))
    })
    .await
}

pub(super) async fn transitions(api: State, since: Query<Since>) -> Answer {
    let mut epoch = since?.epoch();
    api.read(move |archive| {
        let (mut transitions, mut size) = (Vec::new(), 0);
        while size < BYTES_A_PAGE
            && let Some(transition) = archive.transition(epoch)?
        {
            epoch = transition.opens();
            size += encode(&transition).len();
            transitions.push(transition);
        }
        Ok(encode(&json!({ "transitions": transitions, "next": epoch })))
    })
    .await
}

/// A page holds whole epochs.
pub(super) async fn evidence(api: State, since: Query<Since>) -> Answer {
    let mut next = since?.epoch();
    api.read(move |archive| {
        let (mut listed, mut size) = (Vec::<Value>::new(), 0);
        for evidence in archive.evidence(next)? {
            let evidence = evidence?;
            if size >= BYTES_A_PAGE && evidence.epoch() >= next {
                break;
            }
            let members = archive.members(evidence.epoch())?;
            let accused = evidence.accused().into_iter();
            let guilty: Vec<_> =
                accused.filter_map(|member| members.as_ref()?.committee().id(member)).collect();
            (next, size) = (evidence.epoch().next(), size + encode(&evidence).len());
            listed.push(json!({ "epoch": evidence.epoch(), "guilty": guilty, "proof": evidence }));
        }
        Ok(encode(&json!({ "evidence": listed, "next": next })))
    })
    .await
}
