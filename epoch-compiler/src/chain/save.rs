//! Saving the chain in mid-epoch, so that a reboot replays only the segments since then.
//!
//! A save is only a shortcut. It is used if the stored log still leads to it, and otherwise the reboot replays the whole
//! epoch from its opening [snapshot](super::snapshot). Recoveries, relaunches and newcomers never use one.

use std::sync::Arc;

use certify::{Epoch, Sequence};
use log_core::{Batch, Digest, Frontier};
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use super::{Chain, Tip, register::Register};
use crate::storage::{Disk, SaveFormat, SaveSchedule, WORK_PER_ITEM, archive};
use crate::{Error, Key, StakeFunction, Table};

const VERSION: u32 = 1;
/// The work of applying one entry and remembering its id, apart from its bytes.
const WORK_PER_ENTRY: u64 = 512;

/// The certified tip, and the stake function's state there.
#[derive(Serialize, Deserialize)]
struct Save<S> {
    sequence: Sequence,
    frontier: Frontier,
    trail: Digest,
    finishers: Vec<MemberIndex>,
    register: Arc<Register>,
    state: S,
}

/// Roughly what it costs to replay a segment with these batches.
pub(super) fn work_of(batches: &[Batch]) -> u64 {
    let work = |batch: &Batch| batch.size() as u64 + batch.len() as u64 * WORK_PER_ENTRY;
    WORK_PER_ITEM + batches.iter().map(work).sum::<u64>()
}

/// A save shares the number of its epoch's snapshot, whose place is zero. So whatever removes a snapshot removes the save too.
fn key(epoch: Epoch, sequence: Sequence) -> Key {
    Key::at(Table::Epochs, epoch.0, sequence.0.into())
}

/// The keys of the saves of every epoch, oldest first.
fn keys(disk: &Disk) -> Result<Vec<Key>, Error> {
    let mut keys = disk.store().keys(Key::span(Table::Epochs, 1..=u64::MAX))?;
    keys.retain(|key| key.place() > 0);
    Ok(keys)
}

/// Removes every save but the one that is `kept`.
pub(super) fn remove_saves(kept: Option<Key>, disk: &mut Disk) -> Result<(), Error> {
    let mut stale = keys(disk)?.into_iter().filter(|key| Some(*key) != kept);
    stale.try_for_each(|key| disk.remove(key..=key))
}

impl<S: StakeFunction> Chain<S> {
    /// Saves the certified chain, if replaying the segments since the last save would take at least `interval` of work.
    pub fn save_if_due(&mut self, interval: u64, disk: &mut Disk) -> Result<(), Error> {
        if !S::CAN_SAVE_IN_MID_EPOCH || !self.schedule.is_due(interval.max(1)) {
            return Ok(());
        }
        let Tip { sequence, frontier, head: _, trail, finishers, register } =
            self.certified.clone();
        let members = self.epoch.committee().members().map(|(member, ..)| member);
        let finishers = members.filter(|member| finishers.contains(*member)).collect();
        let save = Save { sequence, frontier, trail, finishers, register, state: &self.state };
        let key = key(self.epoch.number(), sequence);
        self.schedule = SaveSchedule::after(self.save_format().write(key, &save, disk)?);
        remove_saves(Some(key), disk)
    }

    /// Moves the chain from the start of its epoch to the latest save that is whole and that the stored log leads to.
    pub(super) fn skip_to_save(&mut self, disk: &Disk) -> Result<(), Error> {
        if !S::CAN_SAVE_IN_MID_EPOCH || self.was_restarted(disk)? {
            return Ok(());
        }
        let number = self.epoch.number();
        for key in keys(disk)?.into_iter().rev().filter(|key| key.number == number.0) {
            if let Some((save, size)) = self.save_format().read(key, disk.store())?
                && self.leads_to(&save, disk)?
            {
                let Save { sequence, frontier, trail, finishers, register, state } = save;
                self.certified =
                    Tip { trail, ..Tip::opening(&self.epoch, sequence, frontier, register) };
                for member in finishers {
                    self.certified.finishers.add(self.epoch.committee(), member);
                }
                self.state = state;
                self.schedule = SaveSchedule::after(size);
                break;
            }
        }
        Ok(())
    }

    /// Whether the stored log has the checkpoint of `save`, after the same checkpoints of this epoch.
    fn leads_to(&self, save: &Save<S>, disk: &Disk) -> Result<bool, Error> {
        let certificate = archive::certificate(disk.store(), save.sequence)?;
        Ok(certificate.is_some_and(|it| it.checkpoint().head == save.frontier.head())
            && archive::trail(disk.store(), save.sequence)? == Some(save.trail))
    }

    fn save_format(&self) -> SaveFormat {
        SaveFormat { version: VERSION, epoch: self.epoch.id() }
    }
}
