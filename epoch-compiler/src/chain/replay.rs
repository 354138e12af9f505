//! Rebuilding the chain in memory from the stored log, one segment at a time. Nothing here writes.
//!
//! A reboot replays from the latest snapshot or [save](super::save) to the end of the log. A relaunch replays from an earlier one, or from the
//! genesis, to its checkpoint.

use std::sync::Arc;

use certify::{Epoch, Sequence};
use log_core::Digest;

use super::snapshot::Snapshot;
use super::{Adopted, Chain};
use crate::storage::{Disk, archive};
use crate::{Error, StakeFunction};

/// What one step of a replay has done.
pub(super) enum Replayed {
    /// It has appended the checkpoint that has this trail.
    Segment { trail: Digest, closes: bool },
    /// It has crossed a recovery or a relaunch.
    NewStart,
    /// The rest of the stored log is from a branch that a recovery has undone. A crash came before it was removed.
    Abandoned,
}

impl<S: StakeFunction> Chain<S> {
    /// Takes one step along the stored log. `None` at its end, or at checkpoint `last`.
    pub(super) fn replay_step(
        &mut self,
        last: Sequence,
        disk: &Disk,
    ) -> Result<Option<Replayed>, Error> {
        if self.follow_stored_restart(disk)? || self.cross_relaunch()?.is_some() {
            return Ok(Some(Replayed::NewStart));
        }
        if self.sequence() == last {
            return Ok(None);
        }
        let Some(segment) = archive::read(disk.store(), self.sequence().next())? else {
            return Ok(None);
        };
        if segment.certificate.checkpoint().epoch < self.epoch.number() && self.previous().is_none()
        {
            return Ok(Some(Replayed::Abandoned));
        }
        if let Adopted::WrongEntries = self.adopt(&segment)? {
            return Err(Error::Damaged(archive::key(segment.sequence())));
        }
        let (draft, handover) = self.append_first_draft();
        self.shrink_window();
        Ok(Some(Replayed::Segment { trail: draft.tip.trail, closes: handover.is_some() }))
    }

    /// Whether the store has the epoch that a recovery of this one opens.
    pub(super) fn was_restarted(&self, disk: &Disk) -> Result<bool, Error> {
        let restarted = Epoch(self.epoch.number().0 + 2);
        Ok(archive::opened(disk.store(), restarted)? == Some(self.opened.sequence))
    }

    /// At the start of an epoch that this process has since gone back to, follows that recovery again.
    fn follow_stored_restart(&mut self, disk: &Disk) -> Result<bool, Error> {
        let (number, sequence) = (self.epoch.number(), self.sequence());
        if sequence != self.opened.sequence || !self.was_restarted(disk)? {
            return Ok(false);
        }
        let ruling = archive::ruling(disk.store(), number)?;
        let Some(ruling) = ruling.filter(|it| it.verdict.restart.is_some()) else {
            return Ok(false);
        };
        let opening = Snapshot {
            sequence,
            frontier: self.certified.frontier.clone(),
            register: Arc::clone(&self.certified.register),
            entered: self.entered,
            state: self.state.clone(),
        };
        let (epoch, opening) = self.restarted(&self.epoch, &ruling.verdict, opening)?;
        self.leave_epoch_for(epoch, opening);
        Ok(true)
    }
}
