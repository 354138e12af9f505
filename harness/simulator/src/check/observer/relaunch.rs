//! Follows the main log across a relaunch, and checks the epochs after it.

use std::time::Duration;

use certify::{EpochCommittee, Relaunch};
use protocol_kit::internal::ShortDuration;

use super::Observer;
use crate::{Claim, Failure};

/// The load goes on until this many epochs have closed after a relaunch.
const EPOCHS_AFTER: u64 = 3;

impl Observer<'_> {
    /// Takes in that every correct process which has the log up to the relaunch's checkpoint has gone back there.
    pub(crate) fn relaunch(&mut self, relaunch: &Relaunch, at: Duration) -> Result<(), Failure> {
        let kept = &self.history[..self.history.len().min(relaunch.sequence.0 as usize)];
        self.consistency.cross(relaunch, kept)?;
        self.protocols.insert(relaunch.epoch, relaunch.succession.protocol);
        self.record_succession(at);
        self.go_back(at, EPOCHS_AFTER);
        self.note(format!(
            "at {} the chain is relaunched from checkpoint {}, as epoch {}",
            ShortDuration(at),
            relaunch.sequence,
            relaunch.epoch
        ));
        Ok(())
    }

    /// Checks that nobody whom a relaunch has excluded is a member of an epoch after it.
    pub(super) fn check_excluded(&mut self, epoch: &EpochCommittee) {
        let relaunch = self.consistency.relaunch().filter(|it| it.epoch <= epoch.number());
        let mut excluded = relaunch.into_iter().flat_map(|relaunch| &relaunch.excluded);
        if let Some(id) = excluded.find(|id| epoch.committee().member(id).is_some()) {
            let detail = format!("{} has a seat in epoch {}", self.world.name(id), epoch.number());
            self.fail(Claim::Relaunch.failed(detail));
        }
    }

    /// Whether some fork has been seen that no relaunch has settled.
    pub(crate) fn has_open_fork(&self) -> bool {
        self.accountability.has_forked() && self.consistency.relaunch().is_none()
    }
}
