//! The routes that read the final log: its entries, their inclusion proofs, and its certificates.

use std::num::NonZeroU16;

use certify::Sequence;
use log_core::Position;
use serde::Deserialize;

use super::{Answer, Failure, Path, Query, State, json};
use crate::service::visit_page;

const DEFAULT_ENTRIES_PER_PAGE: usize = 1000;

fn no_entry_yet(position: u64) -> Failure {
    Failure::not_found(format!("the log has no entry at position {position} yet"))
}

pub(super) async fn entry(api: State, position: Path<u64>) -> Answer {
    let position = position?.0;
    api.read(move |archive| {
        let mut found = None;
        visit_page(archive, Position(position), 1, |entry| found = Some(json(&entry)))?;
        found.ok_or_else(|| no_entry_yet(position))
    })
    .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RangeQuery {
    #[serde(default)]
    from: u64,
    limit: Option<NonZeroU16>,
}

pub(super) async fn range(api: State, query: Query<RangeQuery>) -> Answer {
    let RangeQuery { from, limit } = query?.0;
    let limit = limit.map_or(DEFAULT_ENTRIES_PER_PAGE, |limit| limit.get().into());
    api.read(move |archive| {
        // The JSON is written piece by piece, since each entry borrows from a segment that is soon dropped.
        let mut text = br#"{"entries":["#.to_vec();
        let next = visit_page(archive, Position(from), limit, |entry| {
            if entry.position.0 > from {
                text.push(b',');
            }
            text.extend(json(&entry));
        })?;
        text.extend(format!(r#"],"next":{next}}}"#).bytes());
        Ok(text)
    })
    .await
}

pub(super) async fn proof(api: State, position: Path<u64>) -> Answer {
    let position = position?.0;
    api.read(move |archive| {
        let (certificate, proof) =
            archive.prove(Position(position))?.ok_or_else(|| no_entry_yet(position))?;
        Ok(json(&serde_json::json!({ "proof": proof, "certificate": certificate })))
    })
    .await
}

pub(super) async fn certificate(api: State, sequence: Path<u64>) -> Answer {
    let sequence = Sequence(sequence?.0);
    api.read(move |archive| {
        let missing = || Failure::not_found(format!("there is no checkpoint {sequence}"));
        let found = archive.finalized(sequence)?.ok_or_else(missing)?;
        let certificate = found.segment.certificate;
        Ok(json(&serde_json::json!({ "certificate": certificate, "succession": found.succession })))
    })
    .await
}
