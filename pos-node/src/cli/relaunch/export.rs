//! The file `dropped-N.json`, which keeps what a relaunch has taken from a node. It is for people to read, and for
//! settling with whoever relied on those entries. No node reads it.

use std::path::PathBuf;

use certify::{Certificate, Checkpoint, Epoch, EpochId, Relaunch, Ruling, Succession};
use epoch_compiler::{ChainId, Dropped, Finalized};
use log_core::{Batch, Digest, Kind, Position};
use serde::Serialize;

use crate::{error::Error, files, home::Home, service::serialize_kind};

const VERSION: u32 = 1;

/// The fields after `relaunch` are those of [`Dropped`].
#[derive(Serialize)]
struct Export<'a> {
    version: u32,
    chain: ChainId,
    relaunch: EpochId,
    finalized: Vec<Segment<'a>>,
    unconfirmed: &'a [Certificate],
    rulings: &'a [Ruling],
    vote: Option<Checkpoint>,
    unreached: Option<Epoch>,
    unknown_vote: bool,
    uncertified: Vec<Entry<'a>>,
    relaunches: &'a [Relaunch],
}

#[derive(Serialize)]
struct Segment<'a> {
    /// The position that its first entry had.
    start: Position,
    certificate: &'a Certificate,
    succession: &'a Option<Succession>,
    entries: Vec<Entry<'a>>,
}

#[derive(Serialize)]
struct Entry<'a> {
    id: Digest,
    #[serde(serialize_with = "serialize_kind")]
    kind: Kind,
    #[serde(with = "log_core::bytes")]
    data: &'a [u8],
}

fn entries(batches: &[Batch]) -> Vec<Entry<'_>> {
    let all = batches.iter().flat_map(|batch| batch.ids().iter().zip(batch.entries()));
    all.map(|(id, entry)| Entry { id: *id, kind: entry.kind, data: entry.payload }).collect()
}

fn segment(finalized: &Finalized) -> Segment<'_> {
    Segment {
        start: finalized.start,
        certificate: &finalized.segment.certificate,
        succession: &finalized.succession,
        entries: entries(&finalized.segment.batches),
    }
}

/// Writes `dropped` durably, under the first name that is free, and returns where.
pub(super) fn save(
    home: &Home,
    chain: ChainId,
    relaunch: &Relaunch,
    dropped: &Dropped,
) -> Result<PathBuf, Error> {
    let export = Export {
        version: VERSION,
        chain,
        relaunch: relaunch.id(),
        finalized: dropped.finalized.iter().map(segment).collect(),
        unconfirmed: &dropped.unconfirmed,
        rulings: &dropped.rulings,
        vote: dropped.vote,
        unreached: dropped.unreached,
        unknown_vote: dropped.unknown_vote,
        uncertified: entries(&dropped.uncertified),
        relaunches: &dropped.relaunches,
    };
    let text = serde_json::to_string_pretty(&export).expect("plain data encodes") + "\n";
    let mut names = (1u64..).map(|number| home.0.join(format!("dropped-{number}.json")));
    let path = names
        .find(|path| !files::exists(path))
        .expect("a folder has fewer files than there are numbers");
    files::create(&path, text.as_bytes(), files::PUBLIC).map(|()| path)
}
