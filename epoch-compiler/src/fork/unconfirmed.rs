//! Certificates of votes for checkpoints that are not final yet, in EAAC mode.

use std::collections::BTreeMap;

use certify::{Certificate, Checkpoint, Collector, Fork, Sequence};

use crate::{Error, Key, Table, storage::Disk};

/// The first valid certificate of votes for each checkpoint that is not final yet. The certificates are stored, so a
/// member that has confirmed a checkpoint can always prove a fork if another becomes final in its place.
pub(crate) struct UnconfirmedVotes(BTreeMap<Sequence, Certificate>);

impl UnconfirmedVotes {
    pub fn restore(disk: &Disk) -> Result<Self, Error> {
        let mut seen = BTreeMap::new();
        for key in disk.store().keys_of(Table::Unconfirmed)? {
            seen.extend(
                disk.store()
                    .read(key)?
                    .intact()
                    .map(|certificate| (Sequence(key.number), certificate)),
            );
        }
        Ok(Self(seen))
    }

    /// The votes for this very checkpoint.
    pub fn of(&self, checkpoint: &Checkpoint) -> Option<&Certificate> {
        self.get(checkpoint.sequence).filter(|votes| votes.checkpoint() == checkpoint)
    }

    fn get(&self, sequence: Sequence) -> Option<&Certificate> {
        self.0.get(&sequence)
    }

    /// The fork that a valid certificate makes with the stored votes for the same sequence and epoch, if they conflict.
    pub fn fork_with(&self, certificate: &Certificate) -> Option<Fork> {
        let checkpoint = certificate.checkpoint();
        let other = self.get(checkpoint.sequence)?;
        let conflicts =
            other.checkpoint() != checkpoint && other.checkpoint().epoch == checkpoint.epoch;
        conflicts.then(|| Fork::new(other.clone(), certificate.clone()))
    }

    /// Whether the votes for `checkpoint` are new, and not far past a log that ends at `last`.
    pub fn would_keep(&self, checkpoint: &Checkpoint, last: Sequence) -> bool {
        self.of(checkpoint).is_none() && checkpoint.sequence <= last.plus(Collector::LOOK_AHEAD)
    }

    /// Stores a valid certificate that conflicts with nothing here, if it [would](Self::would_keep).
    pub fn keep(
        &mut self,
        certificate: &Certificate,
        last: Sequence,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        let sequence = certificate.checkpoint().sequence;
        if self.would_keep(certificate.checkpoint(), last) {
            disk.write(Key::at(Table::Unconfirmed, sequence.0, 0), certificate)?;
            self.0.insert(sequence, certificate.clone());
        }
        Ok(())
    }

    /// Forgets the certificates of the checkpoints up to `sequence`.
    pub fn forget(&mut self, sequence: Sequence, disk: &mut Disk) -> Result<(), Error> {
        let count = self.0.extract_if(..=sequence, |_, _| true).count();
        if count > 0 { disk.remove(Key::span(Table::Unconfirmed, 0..=sequence.0)) } else { Ok(()) }
    }
}
