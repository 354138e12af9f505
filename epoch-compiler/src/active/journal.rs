//! The record of one epoch's inputs to the protocol, and the signer's record that guards it.

use std::time::Duration;

use certify::{Checkpoint, Epoch};
use log_core::Digest;
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use crate::storage::{Disk, MAX_COUNTED, Read};
use crate::{Damage, Error, Key, Table, wire::Envelope};

/// One call on the engine.
#[derive(Serialize, Deserialize)]
pub(super) enum Event {
    Feed {
        batch: Digest,
        yours: bool,
    },
    /// The message with this number in its stream, for the ids of this local member.
    Deliver {
        seat: MemberIndex,
        number: u64,
        envelope: Envelope,
    },
    Advance,
}

/// The events of one step.
#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    /// Since the instance started.
    pub time: Duration,
    pub events: Vec<Event>,
    /// A digest of all that the engine has emitted, up to and including these events.
    pub outputs: Digest,
}

/// Written after each journal record, and before anything that follows from it leaves.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct SignerRecord {
    /// Counts the writes. They go to two keys in turn, so a torn one leaves the one before.
    serial: u64,
    epoch: Epoch,
    records: u64,
    /// The last checkpoint that this process may have voted for in that epoch, with its trail.
    drafted: Option<(Checkpoint, Digest)>,
}

pub(super) struct Journal {
    /// Counts the records that have been read or written.
    state: SignerRecord,
    /// How many records must be there.
    durable: u64,
    guarded: bool,
    /// Whether one of the signer's two keys is damaged.
    torn_guard: bool,
}

fn slots(disk: &Disk) -> Result<[Read<SignerRecord>; 2], Error> {
    let read = |slot| {
        disk.store().read(Key::at(Table::Signer, slot, 0)).map(|read| match read {
            Read::Intact(SignerRecord { serial, .. }) if serial > MAX_COUNTED => Read::Damaged,
            read => read,
        })
    };
    Ok([read(0)?, read(1)?])
}

/// Clears a signer's record that is beyond reading, once the epoch that it guarded has closed.
pub(crate) fn clear_lost_signer_record(disk: &mut Disk) -> Result<(), Error> {
    let lost = slots(disk)?.iter().all(|slot| matches!(slot, Read::Damaged));
    if lost { disk.remove(Key::span(Table::Signer, 0..=1)) } else { Ok(()) }
}

impl Journal {
    /// Opens the journal of `epoch` at its first record.
    pub fn open(epoch: Epoch, disk: &Disk) -> Result<Result<Self, Damage>, Error> {
        let slots = slots(disk)?;
        let damaged_slots = slots.iter().filter(|slot| matches!(slot, Read::Damaged)).count();
        if damaged_slots == 2 {
            return Ok(Err(Damage::NoSignerRecord));
        }
        let last = slots.into_iter().filter_map(Read::intact).max_by_key(|record| record.serial);
        if let Some(later) = last.filter(|last| last.epoch > epoch) {
            return Ok(Err(Damage::SignedLater(later.epoch)));
        }
        let current = last.filter(|last| last.epoch == epoch);
        let (serial, drafted) =
            (last.map_or(0, |last| last.serial), current.and_then(|c| c.drafted));
        let state = SignerRecord { serial, epoch, records: 0, drafted };
        Ok(Ok(Self {
            state,
            durable: current.map_or(0, |c| c.records),
            guarded: current.is_some(),
            torn_guard: damaged_slots == 1,
        }))
    }

    /// The next record to replay, with its number.
    pub fn next(&mut self, disk: &Disk) -> Result<Option<(u64, Record)>, Error> {
        let record =
            disk.store().read(self.key())?.intact().map(|record| (self.state.records, record));
        self.state.records += u64::from(record.is_some());
        Ok(record)
    }

    /// Once every record has been read: whether what ended them was only an unsynced tail.
    pub fn check(&self, disk: &Disk) -> Result<Result<(), Damage>, Error> {
        // A crash tears one write at most, and can cut off the signer's record of only the first.
        let torn = disk.store().get(&self.key())?.is_some();
        Ok(if self.state.records < self.durable || (torn && self.torn_guard) {
            Err(self.shortened_to(self.state.records))
        } else if !self.guarded && self.state.records > 1 {
            Err(Damage::NoSignerRecord)
        } else {
            Ok(())
        })
    }

    /// Clears away what a crash left half done, so that what the next leaves does not add up to damage.
    pub fn repair_tail(&mut self, disk: &mut Disk) -> Result<(), Error> {
        disk.remove(self.key()..=self.key())?;
        if self.is_empty() && !self.torn_guard {
            Ok(())
        } else {
            self.update_signer_record(None, disk)
        }
    }

    pub fn shortened_to(&self, found: u64) -> Damage {
        Damage::ShortJournal { found, expected: self.durable.max(found + 1) }
    }

    /// The last checkpoint that this process may have voted for.
    pub fn drafted(&self) -> Option<(Checkpoint, Digest)> {
        self.state.drafted
    }

    pub fn is_empty(&self) -> bool {
        self.state.records == 0
    }

    pub fn append(&mut self, record: &Record, disk: &mut Disk) -> Result<(), Error> {
        disk.write(self.key(), record)?;
        self.state.records += 1;
        Ok(())
    }

    /// Brings the signer's record up to date, with the last draft if there is one.
    pub fn update_signer_record(
        &mut self,
        drafted: Option<(Checkpoint, Digest)>,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        let drafted = drafted.or(self.state.drafted);
        if (self.state.records, drafted) == (self.durable, self.state.drafted)
            && self.guarded
            && !self.torn_guard
        {
            return Ok(());
        }
        (self.durable, self.guarded, self.torn_guard) = (self.state.records, true, false);
        (self.state.serial, self.state.drafted) = (self.state.serial + 1, drafted);
        disk.write(Key::at(Table::Signer, self.state.serial % 2, 0), &self.state)
    }

    fn key(&self) -> Key {
        Key::at(Table::Journal, self.state.epoch.0, self.state.records.into())
    }
}

#[cfg(test)]
mod tests;
