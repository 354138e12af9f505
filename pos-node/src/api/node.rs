//! The routes that describe this node: its status, its health and its metrics.

use axum::http::header;
use axum::response::IntoResponse;
use epoch_compiler::{Absentee, Stall};
use serde_json::{Value, json};

use super::{Answer, Failure, State, json as encode, json_response};
use crate::{stall, status::Status};

pub(super) async fn status(api: State) -> Answer {
    let status = api.service.status()?;
    let first = api.log.first_sequence(&status)?;
    Ok(json_response(api.lease(encode(&json!({
        "chain": api.chain,
        "id": api.id,
        "epoch": status.epoch.number(),
        "protocol": status.protocol.name(),
        "protocol_version": status.protocol.version(),
        "rules": status.rules.version(),
        "sequence": status.sequence,
        "first_sequence": first,
        "head": status.head,
        "validating": status.validating,
        "sitting_out": status.sitting_out.as_ref().map(ToString::to_string),
        "halted": status.halted,
        "stall": status.stall.as_ref().map(|stall| stall_json(stall, &status)),
        "joining": status.joining,
        "pending": status.pending,
        "peers": api.network.connected().len(),
        "recoveries": status.recoveries,
        "relaunch": status.relaunches().last(),
        "excluded": status.excluded,
    })))?))
}

fn stall_json(stall: &Stall, status: &Status) -> Value {
    let missing = stall.missing.iter().map(|Absentee { id, weight, reason, .. }| {
        json!({ "id": id, "weight": weight, "reason": stall::code(*reason), "detail": reason.to_string() })
    });
    json!({
        "since": stall.since.as_secs(),
        "missing": missing.collect::<Vec<_>>(),
        "missing_weight": stall.missing_weight,
        "tolerated_weight": stall.thresholds.faulty(),
        "total_weight": stall.thresholds.total(),
        "advice": stall::advice(stall, status),
    })
}

/// A node is healthy if it is able to finalize: it has opened and caught up from its snapshot, is not
/// halted, is connected to a quorum, and sees no stall. Otherwise the answer has every reason.
pub(super) async fn health(api: State) -> Answer {
    let status = api.service.status()?;
    let connected = api.network.connected();
    let committee = status.epoch.committee();
    let reached = committee.members().filter(|(_, id, _)| **id == api.id || connected.contains(id));
    let reached: u128 = reached.map(|(_, _, weight)| weight.0).sum();
    let lacks_quorum = reached < committee.thresholds().quorum().0;
    let stall = stall::describe(&status);
    let reasons = [
        status.halted.then_some("the proof of a fork has halted this node"),
        lacks_quorum.then_some("the node is not connected to a quorum of the committee"),
        status.joining.then_some("the node has not caught up from its snapshot"),
        stall.as_deref(),
    ];
    let reasons: Vec<_> = reasons.into_iter().flatten().collect();
    if reasons.is_empty() {
        Ok(json_response(encode(&json!({ "ok": true }))))
    } else {
        Err(Failure::unavailable(reasons.join("; ")))
    }
}

pub(super) async fn metrics(api: State) -> impl IntoResponse {
    let text =
        api.metrics.render(api.service.status().ok().as_ref(), api.network.connected().len());
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}
