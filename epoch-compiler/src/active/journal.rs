//! The journal of one epoch's inputs to the inner protocol, and the signer's record that shows whether it is complete.
//!
//! A reboot replays the journal to rebuild the protocol's state. If the journal had lost records, the rebuilt protocol
//! could contradict what it has already signed. So the signer's record notes the journal's length, and a process whose
//! journal is shorter than that sits out the epoch.
//!
//! A [save](super::save) takes the place of the records before it, which are then *cut*. Records keep their numbers, so the
//! signer's record counts those that were cut too.

use std::{ops::RangeInclusive, time::Duration};

use certify::{Checkpoint, Epoch};
use log_core::Digest;
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use super::parked::Lane;
use crate::storage::{Disk, MAX_COUNTED, Read, WORK_PER_ITEM};
use crate::{Damage, Error, Key, Table, wire::Envelope};

/// The places of saves come after those of all records. The rest of a save's place is the number of records before it.
const FIRST_SAVE: u128 = 1 << 64;

/// One call on the engine.
#[derive(Serialize, Deserialize)]
pub(super) enum Event {
    Feed {
        batch: Digest,
        yours: bool,
    },
    /// Delivers a message to the ids of the local member `seat`. `number` is the message's number in its stream.
    Deliver {
        seat: MemberIndex,
        number: u64,
        envelope: Envelope,
    },
    Advance,
    /// Moves this member's paused messages to disk.
    Park {
        peer: MemberIndex,
    },
    /// Delivers the first parked message of one of this member's lanes.
    Unpark {
        peer: MemberIndex,
        lane: Lane,
    },
    /// Says that this member's ids are silent, or are back.
    Hint {
        peer: MemberIndex,
        is_silent: bool,
    },
}

/// The events of one step.
#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    /// The time since the instance started.
    pub time: Duration,
    pub events: Vec<Event>,
    /// A digest of all that the engine has emitted, up to and including these events.
    pub outputs: Digest,
}

impl Record {
    /// Roughly what it costs to replay, apart from reading batches.
    pub fn work(&self) -> u64 {
        let work = |event: &Event| match event {
            Event::Deliver { envelope, .. } => WORK_PER_ITEM + envelope.size() as u64,
            _ => WORK_PER_ITEM,
        };
        self.events.iter().map(work).sum()
    }
}

/// How far this process has signed. It is written after each journal record, and before any message or vote that
/// follows from that record is sent.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct SignerRecord {
    /// Counts the writes of this record. They alternate between two keys, the *slots*, so that a torn write leaves the
    /// previous one intact.
    serial: u64,
    epoch: Epoch,
    /// How many records the journal of that epoch has.
    records: u64,
    /// The last checkpoint that this process may have voted for in that epoch, with its trail.
    drafted: Option<(Checkpoint, Digest)>,
}

pub(super) struct Journal {
    /// The signer's record as it will next be written. Its `records` counts the journal records read or written so far.
    state: SignerRecord,
    /// How many records the last save has taken the place of.
    cut: u64,
    /// How many journal records the stored signer's record says there are.
    expected_records: u64,
    /// Whether a signer's record for this epoch is stored.
    has_signer_record: bool,
    /// Whether one of the two slots of the signer's record is damaged.
    has_damaged_slot: bool,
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

/// What the signer's record says about the last epoch in which this process has signed.
#[derive(Clone, Copy)]
pub(crate) struct LastSigned {
    /// `None` if no slot is intact.
    pub epoch: Option<Epoch>,
    /// The last checkpoint that it may have voted for in that epoch, with its trail.
    pub drafted: Option<(Checkpoint, Digest)>,
    /// How many of the two slots are damaged. Such a slot may have told of a later vote.
    pub damaged: usize,
}

pub(crate) fn last_signed(disk: &Disk) -> Result<LastSigned, Error> {
    let slots = slots(disk)?;
    let damaged = slots.iter().filter(|slot| matches!(slot, Read::Damaged)).count();
    let last = slots.into_iter().filter_map(Read::intact).max_by_key(|it| it.serial);
    Ok(LastSigned {
        epoch: last.map(|it| it.epoch),
        drafted: last.and_then(|it| it.drafted),
        damaged,
    })
}

/// Replaces a record whose slots are both damaged with one that rules out signing before `epoch` ends. The log must not
/// have reached that epoch.
pub(crate) fn replace_lost_signer_record(epoch: Epoch, disk: &mut Disk) -> Result<(), Error> {
    (0..2).try_for_each(|serial| {
        let record = SignerRecord { serial, epoch, records: 0, drafted: None };
        disk.write(Key::at(Table::Signer, serial, 0), &record)
    })
}

/// Removes the signer's record if both its slots are damaged. Call it only once the epoch that the record may have
/// covered has closed.
pub(crate) fn clear_lost_signer_record(disk: &mut Disk) -> Result<(), Error> {
    let lost = last_signed(disk)?.damaged == 2;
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
            cut: 0,
            expected_records: current.map_or(0, |c| c.records),
            has_signer_record: current.is_some(),
            has_damaged_slot: damaged_slots == 1,
        }))
    }

    /// Moves to the first record after the latest save that `read` can read, and returns that save. A later one that it
    /// cannot read is passed over only if the records before it have not been cut, as when a crash has torn it.
    pub fn find_save<T>(
        &mut self,
        disk: &Disk,
        read: impl Fn(Key) -> Result<Option<T>, Error>,
    ) -> Result<Result<Option<T>, Damage>, Error> {
        let (mut found, mut unreadable) = (None, None);
        for key in disk.store().keys(self.saves(1..=MAX_COUNTED))?.into_iter().rev() {
            found = read(key)?;
            if found.is_some() {
                self.cut = key.place() as u64;
                self.state.records = self.cut;
                break;
            }
            unreadable.get_or_insert(key);
        }
        Ok(match unreadable {
            Some(key) if disk.store().get(&self.key())?.is_none() => {
                Err(Damage::UnreadableSave(key))
            }
            _ => Ok(found),
        })
    }

    /// The key for a save of all the records so far. `None` if there is such a save already, since a crash could tear it if
    /// it were written again.
    pub fn key_for_save(&self) -> Option<Key> {
        (self.state.records > self.cut).then(|| self.save_key(self.state.records))
    }

    /// Removes every record, and the earlier saves. The save that takes their place must have been written.
    pub fn cut(&mut self, disk: &mut Disk) -> Result<(), Error> {
        self.cut = self.state.records;
        self.remove_before_save(disk)
    }

    pub fn is_cut(&self) -> bool {
        self.cut > 0
    }

    fn remove_before_save(&self, disk: &mut Disk) -> Result<(), Error> {
        let Some(last) = self.cut.checked_sub(1) else { return Ok(()) };
        disk.remove(self.record_key(0)..=self.record_key(last))?;
        disk.remove(self.saves(0..=last))
    }

    /// The next record to replay, with its number.
    pub fn next(&mut self, disk: &Disk) -> Result<Option<(u64, Record)>, Error> {
        let record =
            disk.store().read(self.key())?.intact().map(|record| (self.state.records, record));
        if record.is_some() {
            self.state.records += 1;
        }
        Ok(record)
    }

    /// Checks, after every record has been read, that nothing is missing but writes that were never synced.
    pub fn check(&self, disk: &Disk) -> Result<Result<(), Damage>, Error> {
        // A crash tears at most one write, so a torn journal record together with a damaged slot means corruption. The
        // signer's record is first written right after the journal's first record, so a crash can leave at most one
        // journal record without it.
        let torn = disk.store().get(&self.key())?.is_some();
        Ok(if self.state.records < self.expected_records || (torn && self.has_damaged_slot) {
            Err(self.shortened_to(self.state.records))
        } else if !self.has_signer_record && (self.state.records > 1 || self.is_cut()) {
            Err(Damage::NoSignerRecord)
        } else {
            Ok(())
        })
    }

    /// Removes a torn last record or save, finishes a cut, and brings the signer's record up to date. Otherwise what this
    /// crash left, together with what the next one leaves, could look like corruption.
    pub fn repair_tail(&mut self, disk: &mut Disk) -> Result<(), Error> {
        disk.remove(self.key()..=self.key())?;
        disk.remove(self.saves(self.cut + 1..=u64::MAX))?;
        self.remove_before_save(disk)?;
        if self.is_empty() && !self.has_damaged_slot {
            Ok(())
        } else {
            self.update_signer_record(None, disk)
        }
    }

    pub fn shortened_to(&self, found: u64) -> Damage {
        Damage::ShortJournal { found, expected: self.expected_records.max(found + 1) }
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
        let covers_every_vote =
            drafted == self.state.drafted && self.has_signer_record && !self.has_damaged_slot;
        if covers_every_vote && self.state.records == self.expected_records {
            return Ok(());
        }
        self.expected_records = self.state.records;
        self.has_signer_record = true;
        self.has_damaged_slot = false;
        self.state.serial += 1;
        self.state.drafted = drafted;
        let key = Key::at(Table::Signer, self.state.serial % 2, 0);
        if covers_every_vote {
            disk.write_unsigned(key, &self.state)
        } else {
            disk.write(key, &self.state)
        }
    }

    /// The key of the next record.
    pub fn key(&self) -> Key {
        self.record_key(self.state.records)
    }

    fn record_key(&self, number: u64) -> Key {
        Key::at(Table::Journal, self.state.epoch.0, number.into())
    }

    fn save_key(&self, records: u64) -> Key {
        Key::at(Table::Journal, self.state.epoch.0, FIRST_SAVE + u128::from(records))
    }

    /// The keys of the saves that come after so many records.
    fn saves(&self, records: RangeInclusive<u64>) -> RangeInclusive<Key> {
        self.save_key(*records.start())..=self.save_key(*records.end())
    }
}

#[cfg(test)]
mod tests;
