//! The certified log on disk, with its committees and rulings.
//!
//! These functions write and read the records of segments, committees, rulings and evidence. The chain calls them as it
//! commits and restores, and the public [`Archive`](super::Archive) reads through them.

use std::sync::Arc;

use certify::{
    Certificate, Epoch, EpochCommittee, EpochId, Evidence, Members, Relaunch, Ruling, Sequence,
    Succession, ValidatorId,
};
use log_core::{Batch, Digest, Hasher, Position};
use serde::{Deserialize, Serialize};
use stake::Committee;

use super::{Disk, Key, Records, Table, leaves::Leaves};
use crate::{Error, Finalized, Segment, sizes::Strip};

/// A stored segment: its certificate, and the digests of its batches, which are stored under keys of their own.
#[derive(Serialize, Deserialize)]
struct SegmentRecord {
    certificate: Certificate,
    batches: Vec<Digest>,
}

impl SegmentRecord {
    fn read(store: &dyn Records, sequence: Sequence) -> Result<Option<Self>, Error> {
        let fits = |record: &Self| record.certificate.checkpoint().sequence == sequence;
        Ok(store.read_if(key(sequence), fits)?.intact())
    }
}

pub(crate) fn key(sequence: Sequence) -> Key {
    Key::at(Table::Segments, sequence.0, 0)
}

fn succession_key(sequence: Sequence) -> Key {
    Key::at(Table::Segments, sequence.0, 1)
}

fn trail_key(sequence: Sequence) -> Key {
    Key::at(Table::Segments, sequence.0, 2)
}

/// Stores the trail that ends in this checkpoint: the digest of the epoch's checkpoints so far, by which peers compare
/// their histories.
pub(crate) fn write_trail(
    disk: &mut Disk,
    sequence: Sequence,
    trail: &Digest,
) -> Result<(), Error> {
    disk.write(trail_key(sequence), trail)
}

/// The stored trail that ends in this checkpoint, if there is one. The trail of the genesis is all zeros.
pub(crate) fn trail(store: &dyn Records, sequence: Sequence) -> Result<Option<Digest>, Error> {
    if sequence == Sequence(0) {
        return Ok(Some(Digest::default()));
    }
    Ok(store.read(trail_key(sequence))?.intact())
}

/// Stores a segment. The certificate is written last, so that a crash cannot leave it without the other records.
pub(crate) fn write(
    disk: &mut Disk,
    segment: &Segment,
    succession: Option<&Succession>,
    leaves: &Leaves,
) -> Result<(), Error> {
    let sequence = segment.sequence();
    leaves.write(disk)?;
    succession.map_or(Ok(()), |succession| disk.write(succession_key(sequence), succession))?;
    for (batch, place) in segment.batches.iter().zip(0..) {
        disk.write_batch(Key::at(Table::LogBatches, sequence.0, place), batch)?;
    }
    let batches = segment.batches.iter().map(Batch::digest).collect();
    disk.write(key(sequence), &SegmentRecord { certificate: segment.certificate.clone(), batches })
}

/// Writes the certificate and the succession of a closing whose entries this process does not have.
pub(crate) fn write_closing(
    disk: &mut Disk,
    certificate: &Certificate,
    succession: &Succession,
) -> Result<(), Error> {
    let sequence = certificate.checkpoint().sequence;
    disk.write(succession_key(sequence), succession)?;
    write_certificate(disk, certificate)
}

/// Writes the certificate of a checkpoint whose entries this process does not have.
pub(crate) fn write_certificate(disk: &mut Disk, certificate: &Certificate) -> Result<(), Error> {
    disk.write(
        key(certificate.checkpoint().sequence),
        &SegmentRecord { certificate: certificate.clone(), batches: Vec::new() },
    )
}

/// Reads a segment. Returns `None` if it is past the end of the log, or is the last one and a crash tore it.
pub(crate) fn read(store: &dyn Records, sequence: Sequence) -> Result<Option<Segment>, Error> {
    let Some(SegmentRecord { certificate, batches }) = SegmentRecord::read(store, sequence)? else {
        let followed = store.get(&key(sequence.next()))?.is_some();
        return if followed { Err(Error::Damaged(key(sequence))) } else { Ok(None) };
    };
    let batches = batches.iter().zip(0..).map(|(digest, place)| {
        let key = Key::at(Table::LogBatches, sequence.0, place);
        store.read_batch(key, digest)?.ok_or(Error::Damaged(key))
    });
    Ok(Some(Segment { certificate, batches: batches.collect::<Result<_, _>>()? }))
}

/// Reads a segment that is known to be in the log, so that its absence is damage.
pub(crate) fn require(store: &dyn Records, sequence: Sequence) -> Result<Segment, Error> {
    read(store, sequence)?.ok_or(Error::Damaged(key(sequence)))
}

/// A segment whose batches are as the store gave them. They have not been decoded or hashed, so they may be damaged.
pub(crate) struct StoredSegment {
    pub certificate: Certificate,
    pub batches: Vec<Arc<[u8]>>,
}

impl StoredSegment {
    /// Reads a segment that is known to be in the log. It finds only the damage that shows without hashing.
    pub fn read(store: &dyn Records, sequence: Sequence) -> Result<Self, Error> {
        let record = SegmentRecord::read(store, sequence)?.ok_or(Error::Damaged(key(sequence)))?;
        let (mut batches, mut size) = (Vec::new(), 0);
        for place in 0..record.batches.len() as u128 {
            let key = Key::at(Table::LogBatches, sequence.0, place);
            let fits = |batch: &Arc<[u8]>| (1..=Segment::MAX_SIZE - size).contains(&batch.len());
            let batch = store.get(&key)?.filter(fits).ok_or(Error::Damaged(key))?;
            size += batch.len();
            batches.push(batch);
        }
        Ok(Self { certificate: record.certificate, batches })
    }

    /// Like [`Segment::size`], but without the ids of the entries.
    pub fn size(&self) -> usize {
        let batches = self.batches.iter().map(|batch| Batch::default().size() + batch.len());
        batches.sum::<usize>() + Segment::size_of_certificate(&self.certificate)
    }
}

impl From<&Segment> for StoredSegment {
    fn from(Segment { certificate, batches }: &Segment) -> Self {
        Self {
            certificate: certificate.clone(),
            batches: batches.iter().map(Batch::encode).collect(),
        }
    }
}

/// Reads a segment that is known to be in the log, in the form in which it was reported when it became final.
pub(crate) fn finalized(store: &dyn Records, sequence: Sequence) -> Result<Finalized, Error> {
    let (segment, key) = (require(store, sequence)?, succession_key(sequence));
    let checkpoint = segment.certificate.checkpoint();
    let succession =
        checkpoint.completed().then(|| store.read(key)?.intact().ok_or(Error::Damaged(key)));
    let start = Position(checkpoint.head.len.saturating_sub(segment.ids().count() as u64));
    Ok(Finalized { start, succession: succession.transpose()?, segment })
}

/// The certificate of a segment, if it is there.
pub(crate) fn certificate(
    store: &dyn Records,
    sequence: Sequence,
) -> Result<Option<Certificate>, Error> {
    Ok(SegmentRecord::read(store, sequence)?.map(|record| record.certificate))
}

pub(crate) fn succession(
    store: &dyn Records,
    sequence: Sequence,
) -> Result<Option<Succession>, Error> {
    Ok(store.read(succession_key(sequence))?.intact())
}

/// The certificate that closed `epoch`. `None` if the epoch is still open, or a recovery undid it.
pub(crate) fn closing(store: &dyn Records, epoch: Epoch) -> Result<Option<Certificate>, Error> {
    let Some(opened) = opened(store, epoch.next())? else { return Ok(None) };
    Ok(certificate(store, opened)?.filter(|closing| closing.checkpoint().epoch == epoch))
}

/// Stores a proof of guilt permanently.
pub(crate) fn write_evidence(disk: &mut Disk, evidence: &Evidence) -> Result<(), Error> {
    let encoded = postcard::to_stdvec(evidence).expect("plain data encodes");
    let part = Hasher::new("evidence").bytes(&encoded).finish();
    let key = Key { table: Table::Evidence, number: evidence.epoch().0, part };
    if self::evidence(disk.store(), key)?.is_some() { Ok(()) } else { disk.write(key, evidence) }
}

pub(crate) fn evidence(store: &dyn Records, key: Key) -> Result<Option<Evidence>, Error> {
    Ok(store.read_if(key, |it: &Evidence| it.epoch().0 == key.number)?.intact())
}

/// Removes what a recovery has abandoned. After a fork of epoch e the chain restarts as epoch e + 2, which is
/// `restarted`. So the committee of e + 1 goes, and so does the log after checkpoint `last`, whose length is `len`.
pub(crate) fn truncate(
    disk: &mut Disk,
    restarted: Epoch,
    last: Sequence,
    len: u64,
) -> Result<(), Error> {
    let abandoned = committee_key(Epoch(restarted.0 - 1));
    disk.remove(abandoned..=abandoned)?;
    truncate_log(disk, last, len)
}

/// Removes the log after checkpoint `last`, whose length is `len`. The certificates go before all that a segment needs,
/// since it exists only as long as its certificate does.
pub(crate) fn truncate_log(disk: &mut Disk, last: Sequence, len: u64) -> Result<(), Error> {
    Leaves::remove_merged_after(len, disk)?;
    for table in [Table::Segments, Table::LogBatches] {
        disk.remove(Key::span(table, last.next().0..=u64::MAX))?;
    }
    disk.remove(Key::span(Table::Leaves, len + 1..=u64::MAX))
}

pub(crate) fn committee_key(epoch: Epoch) -> Key {
    Key::at(Table::Committees, epoch.0, 0)
}

/// Stores an epoch's id and members, and the checkpoint that it `opened` on.
pub(crate) fn write_committee(
    disk: &mut Disk,
    epoch: &EpochCommittee,
    opened: Sequence,
) -> Result<(), Error> {
    disk.write(committee_key(epoch.number()), &(epoch.id(), epoch.members(), opened))
}

/// Reads the committee of `epoch`, and the checkpoint that it opened on. `like` is any committee of the same chain, and
/// supplies the settings that all epochs share.
pub(crate) fn committee(
    store: &dyn Records,
    epoch: Epoch,
    like: &EpochCommittee,
) -> Result<Option<(EpochCommittee, Sequence)>, Error> {
    let record = store.read::<(EpochId, Members, Sequence)>(committee_key(epoch))?.intact();
    Ok(record.map(|(id, members, opened)| (like.sibling(epoch, id, members), opened)))
}

/// The members of an epoch, and the checkpoint that it opened on.
pub(crate) fn members(
    store: &dyn Records,
    epoch: Epoch,
) -> Result<Option<(Members, Sequence)>, Error> {
    let record = store.read::<(EpochId, Members, Sequence)>(committee_key(epoch))?.intact();
    Ok(record.map(|(_, members, opened)| (members, opened)))
}

/// The checkpoint that an epoch opened on. Peers can ask for this at will, so it does not check the members' keys, which
/// is nearly all of the cost of reading them.
pub(crate) fn opened(store: &dyn Records, epoch: Epoch) -> Result<Option<Sequence>, Error> {
    /// One member's signing key and protocol key, as bytes.
    #[derive(Deserialize)]
    struct UncheckedKeys {
        _signing: ValidatorId,
        #[serde(with = "log_core::bytes")]
        _protocol: Vec<u8>,
    }
    type Unchecked = (EpochId, Committee<ValidatorId>, Vec<UncheckedKeys>, Sequence);
    Ok(store.read::<Unchecked>(committee_key(epoch))?.intact().map(|(.., opened)| opened))
}

pub(crate) fn ruling_key(epoch: Epoch) -> Key {
    Key::at(Table::Rulings, epoch.0, 0)
}

pub(crate) fn write_ruling(disk: &mut Disk, ruling: &Ruling) -> Result<(), Error> {
    disk.write(ruling_key(ruling.verdict.epoch), ruling)
}

pub(crate) fn ruling(store: &dyn Records, epoch: Epoch) -> Result<Option<Ruling>, Error> {
    let ruling = store.read_if(ruling_key(epoch), |it: &Ruling| it.verdict.epoch == epoch)?;
    Ok(ruling.intact().map(Strip::stripped))
}

pub(crate) fn write_relaunch(disk: &mut Disk, relaunch: &Relaunch) -> Result<(), Error> {
    // Overwriting an intact copy would let a crash tear it.
    if self::relaunch(disk.store(), relaunch.epoch)?.as_ref() == Some(relaunch) {
        return Ok(());
    }
    disk.write(Key::at(Table::Relaunches, relaunch.epoch.0, 0), relaunch)
}

/// The relaunch that opened `epoch`, if one did.
pub(crate) fn relaunch(store: &dyn Records, epoch: Epoch) -> Result<Option<Relaunch>, Error> {
    let key = Key::at(Table::Relaunches, epoch.0, 0);
    Ok(store.read_if(key, |it: &Relaunch| it.epoch == epoch)?.intact())
}

/// Every stored relaunch, oldest first. An unreadable one is skipped only if a crash can have torn it, which is before its
/// epoch's committee was written.
pub(crate) fn relaunches(store: &dyn Records) -> Result<Vec<Relaunch>, Error> {
    let mut relaunches = Vec::new();
    for key in store.keys_of(Table::Relaunches)? {
        let epoch = Epoch(key.number);
        match relaunch(store, epoch)? {
            None if store.get(&committee_key(epoch))?.is_some() => return Err(Error::Damaged(key)),
            found => relaunches.extend(found),
        }
    }
    Ok(relaunches)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::Fixture;

    /// Checking the keys takes 10 ms among 1,000 members, and any guest can make a process look up a closing.
    #[test]
    fn finding_where_an_epoch_opened_checks_no_key() {
        let mut fixture = Fixture::default();
        let epoch = fixture.chain(None).epoch;
        fixture.step(|io| {
            let no_keys = vec![(ValidatorId([0; 32]), Vec::<u8>::new()); 4];
            let record = (epoch.id(), epoch.committee(), no_keys, Sequence(7));
            io.disk.write(committee_key(Epoch(2)), &record).unwrap();
            assert!(members(io.disk.store(), Epoch(2)).unwrap().is_none());
            let opened = [1, 2, 3].map(|epoch| opened(io.disk.store(), Epoch(epoch)).unwrap());
            assert_eq!(opened, [Some(Sequence(0)), Some(Sequence(7)), None]);
        });
    }
}
