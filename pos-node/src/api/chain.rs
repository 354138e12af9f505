//! The routes that describe the chain: the genesis, accounts, committees, the ends of epochs,
//! relaunches and evidence.

use axum::response::IntoResponse;
use certify::Epoch;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, Failure, Path, Query, State, json as encode, json_response};
use crate::{keys::parse_id, node::Application, relaunches::RelaunchList};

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

pub(super) async fn relaunches(api: State) -> Answer {
    let chain = api.chain;
    api.read(move |archive| Ok(encode(&RelaunchList::new(chain, archive.relaunches()?)))).await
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
