//! Reads the final log for clients, on blocking threads, while the validator goes on writing it.

use std::sync::Arc;

use certify::{Epoch, Sequence};
use epoch_compiler::Archive;
use log_core::{Digest, Kind, Position};
use serde::{Serialize, Serializer};
use tokio::sync::Semaphore;

use super::{RequestError, Service};
use crate::{status::Status, store::Reader};

/// Each read holds a page in memory and competes with the validator for the disk.
const MAX_CONCURRENT_READS: usize = 2;
const MAX_ENTRIES_PER_PAGE: usize = 10_000;
/// A page ends with the checkpoint that takes its payloads past this size.
const BYTES_PER_PAGE: usize = 1 << 20;

/// One entry of the final log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogEntry {
    /// Its place in the log, counted from 0.
    pub position: Position,
    /// Its hash, which is the id that its submission returned.
    pub id: Digest,
    /// Whether it is a client's transaction, or an entry of the consensus layer.
    pub kind: Kind,
    /// The epoch in which it became final.
    pub epoch: Epoch,
    /// The checkpoint that added it.
    pub sequence: Sequence,
    /// Its bytes.
    pub data: Vec<u8>,
}

/// A [`LogEntry`] that borrows its bytes. It serializes as the HTTP API shows an entry.
#[derive(Serialize)]
pub(crate) struct EntryRef<'a> {
    pub position: Position,
    id: Digest,
    #[serde(serialize_with = "serialize_kind")]
    kind: Kind,
    epoch: Epoch,
    sequence: Sequence,
    #[serde(with = "log_core::bytes")]
    data: &'a [u8],
}

impl EntryRef<'_> {
    pub fn into_owned(self) -> LogEntry {
        let Self { position, id, kind, epoch, sequence, data } = self;
        LogEntry { position, id, kind, epoch, sequence, data: data.into() }
    }
}

pub(crate) fn serialize_kind<S: Serializer>(kind: &Kind, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(if *kind == Kind::Client { "client" } else { "system" })
}

pub(crate) struct LogReader {
    store: Reader,
    service: Service,
    /// Whether the chain recovers from forks, which is the only way that the log can shrink while the node runs.
    may_roll_back: bool,
    turns: Arc<Semaphore>,
}

impl LogReader {
    pub fn new(store: Reader, service: Service, may_roll_back: bool) -> Self {
        let turns = Arc::new(Semaphore::new(MAX_CONCURRENT_READS));
        Self { store, service, may_roll_back, turns }
    }

    /// The first checkpoint whose entries are kept. It is one small read, so it takes no turn.
    pub fn first_sequence(&self, status: &Status) -> Result<Sequence, RequestError> {
        Ok(Archive::new(&self.store, status.sequence).first()?)
    }

    /// Runs `read` on the log as of `status`. It must be called on the node's runtime.
    pub async fn read_at<T: Send + 'static, E: From<RequestError> + Send + 'static>(
        &self,
        status: &Status,
        read: impl FnOnce(Archive) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let turn = self.turns.clone().acquire_owned().await;
        let store = self.store.clone();
        let last = status.sequence;
        let work = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            read(Archive::new(&store, last))
        });
        let result = work.await.map_err(|_| RequestError::Stopped)?;
        // The store shows a step's writes before the status does. If that step was a recovery, the
        // read may have mixed two branches of the fork.
        if self.may_roll_back
            && self.service.status_after_step().await?.generation() != status.generation()
        {
            return Err(RequestError::RolledBack.into());
        }
        result
    }
}

/// Calls `visit` on one page of up to `limit` entries, and returns the position after them.
pub(crate) fn visit_page(
    archive: Archive,
    from: Position,
    limit: usize,
    mut visit: impl FnMut(EntryRef),
) -> Result<Position, RequestError> {
    let Some(first) = archive.locate(from)? else { return Ok(from) };
    let end = from.0 + limit.min(MAX_ENTRIES_PER_PAGE) as u64;
    let mut sequence = first.checkpoint().sequence;
    let mut next = from;
    let mut size = 0;
    while size < BYTES_PER_PAGE
        && next.0 < end
        && let Some(finalized) = archive.finalized(sequence)?
    {
        let segment = &finalized.segment;
        let epoch = segment.certificate.checkpoint().epoch;
        let positions = (finalized.start.0..end).map(Position);
        let entries = positions.zip(segment.ids().zip(segment.entries()));
        for (position, (id, entry)) in entries.filter(|(position, _)| *position >= from) {
            visit(EntryRef {
                position,
                id,
                kind: entry.kind,
                epoch,
                sequence,
                data: entry.payload,
            });
            next = Position(position.0 + 1);
            size += entry.payload.len();
        }
        sequence = sequence.next();
    }
    Ok(next)
}
