//! The certified log on disk.

use certify::{Certificate, Sequence, Succession};
use log_core::{Batch, Digest, Position};
use serde::{Deserialize, Serialize};

use super::{Disk, Key, Store, Table};
use crate::{Error, Finalized, Segment};

#[derive(Serialize, Deserialize)]
struct Record {
    certificate: Certificate,
    batches: Vec<Digest>,
}

pub(crate) fn key(sequence: Sequence) -> Key {
    Key::at(Table::Segments, sequence.0, 0)
}

fn succession_key(sequence: Sequence) -> Key {
    Key::at(Table::Segments, sequence.0, 1)
}

/// Writes the certificate last, so that it never stands without the rest.
pub(crate) fn write(
    disk: &mut Disk,
    segment: &Segment,
    succession: Option<&Succession>,
) -> Result<(), Error> {
    let sequence = segment.sequence();
    succession.map_or(Ok(()), |succession| disk.write(succession_key(sequence), succession))?;
    for (batch, place) in segment.batches.iter().zip(0..) {
        disk.write_batch(Key::at(Table::LogBatches, sequence.0, place), batch)?;
    }
    let batches = segment.batches.iter().map(Batch::digest).collect();
    disk.write(key(sequence), &Record { certificate: segment.certificate.clone(), batches })
}

/// The segment, unless it is past the end of the log or is the last and was torn by a crash.
pub(crate) fn read(store: &dyn Store, sequence: Sequence) -> Result<Option<Segment>, Error> {
    let Some(Record { certificate, batches }) = store.read(key(sequence))?.intact() else {
        let followed = store.get(&key(sequence.next()))?.is_some();
        return if followed { Err(Error::Damaged(key(sequence))) } else { Ok(None) };
    };
    let batches = batches.iter().zip(0..).map(|(digest, place)| {
        let key = Key::at(Table::LogBatches, sequence.0, place);
        store.read_batch(key, digest)?.ok_or(Error::Damaged(key))
    });
    Ok(Some(Segment { certificate, batches: batches.collect::<Result<_, _>>()? }))
}

/// A segment that is known to be in the log.
pub(crate) fn expect(store: &dyn Store, sequence: Sequence) -> Result<Segment, Error> {
    read(store, sequence)?.ok_or(Error::Damaged(key(sequence)))
}

/// The same, as it was first reported.
pub(crate) fn finalized(store: &dyn Store, sequence: Sequence) -> Result<Finalized, Error> {
    let (segment, key) = (expect(store, sequence)?, succession_key(sequence));
    let checkpoint = segment.certificate.checkpoint();
    let succession =
        checkpoint.completed().then(|| store.read(key)?.intact().ok_or(Error::Damaged(key)));
    let start = Position(checkpoint.head.len.saturating_sub(segment.ids().count() as u64));
    Ok(Finalized { start, succession: succession.transpose()?, segment })
}
