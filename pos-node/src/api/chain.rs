//! The routes that describe the chain and this node: status, health, metrics, the genesis, accounts,
//! committees, the ends of epochs, and evidence.

use axum::http::header;
use axum::response::IntoResponse;
use certify::Epoch;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, Failure, Path, Query, State, json as encode, json_response};
use crate::{keys::parse_id, node::Application};

/// A page of a list ends with the item that takes it past this size.
const BYTES_PER_PAGE: usize = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FromEpoch {
    from: Option<std::num::NonZeroU64>,
}

impl FromEpoch {
    fn epoch(&self) -> Epoch {
        Epoch(self.from.map_or(1, u64::from))
    }
}

pub(super) async fn status(api: State) -> Answer {
    let status = api.service.status()?;
    let first = api.log.first_sequence(&status)?;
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

/// A node is healthy if it is able to finalize: it has opened, is not halted, and is connected to a
/// quorum.
pub(super) async fn health(api: State) -> Answer {
    let status = api.service.status()?;
    let connected = api.network.connected();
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
    let text =
        api.metrics.render(api.service.status().ok().as_ref(), api.network.connected().len());
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

pub(super) async fn genesis(api: State) -> impl IntoResponse {
    json_response(api.genesis.clone())
}

pub(super) async fn account<S: Application>(api: State, id: Path<String>) -> Answer {
    let id = parse_id(&id?).map_err(Failure::bad_request)?;
    let read = move |state: &S| serde_json::to_value(state.account(&id)?).ok();
    let account = api.service.read_state(read).await?;
    let account = account.ok_or_else(|| Failure::not_found(format!("there is no account {id}")))?;
    Ok(json_response(api.lease(encode(&account))?))
}

pub(super) async fn committee(api: State, epoch: Path<u64>) -> Answer {
    let epoch = Epoch(epoch?.0);
    api.read(move |archive| {
        let unopened = || Failure::not_found(format!("epoch {epoch} has not opened"));
        let members = archive.members(epoch)?.ok_or_else(unopened)?;
        let committee = members.committee();
        let thresholds = committee.thresholds();
        let listed = committee.members().map(|(member, id, weight)| {
            let keys = members.keys(member);
            json!({ "id": id, "weight": weight, "keys": keys })
        });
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

pub(super) async fn transitions(api: State, query: Query<FromEpoch>) -> Answer {
    let mut epoch = query?.epoch();
    api.read(move |archive| {
        let mut transitions = Vec::new();
        let mut size = 0;
        while size < BYTES_PER_PAGE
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

/// A page never ends within an epoch, since a client can resume only at the start of one.
pub(super) async fn evidence(api: State, query: Query<FromEpoch>) -> Answer {
    let mut next = query?.epoch();
    api.read(move |archive| {
        let mut listed = Vec::<Value>::new();
        let mut size = 0;
        for evidence in archive.evidence(next)? {
            let evidence = evidence?;
            if size >= BYTES_PER_PAGE && evidence.epoch() >= next {
                break;
            }
            let members = archive.members(evidence.epoch())?;
            let accused = evidence.accused().into_iter();
            let guilty: Vec<_> =
                accused.filter_map(|member| members.as_ref()?.committee().id(member)).collect();
            next = evidence.epoch().next();
            size += encode(&evidence).len();
            listed.push(json!({ "epoch": evidence.epoch(), "guilty": guilty, "proof": evidence }));
        }
        Ok(encode(&json!({ "evidence": listed, "next": next })))
    })
    .await
}
