//! The epochs before the current one.

use certify::{Epoch, EpochCommittee};

use super::{Chain, register::Register, succession::oldest_liable};
use crate::storage::{Disk, archive};
use crate::{Error, ProtocolChoice, StakeFunction};

impl<S: StakeFunction> Chain<S> {
    /// After the certified log.
    pub fn register(&self) -> &Register {
        &self.certified.register
    }

    /// What this epoch runs.
    pub fn protocol(&self) -> &ProtocolChoice {
        self.register().protocol.as_ref().unwrap_or(&self.params.protocol)
    }

    /// The epoch whose closing opened this one. There is none at the genesis, or after a recovery.
    pub fn previous(&self) -> Option<&EpochCommittee> {
        self.past.back().filter(|past| past.number().next() == self.epoch.number())
    }

    /// The epoch with this number, if a recovery could still go back to its start.
    pub fn recoverable(&self, number: Epoch) -> Option<&EpochCommittee> {
        self.previous().into_iter().chain([&self.epoch]).find(|epoch| epoch.number() == number)
    }

    /// The epoch with this number, if its offences can still be slashed.
    pub(super) fn liable(&self, number: Epoch) -> Option<&EpochCommittee> {
        let recent = self.past.iter().chain([&self.epoch]).find(|epoch| epoch.number() == number);
        recent.filter(|_| number >= oldest_liable(&self.state, self.epoch.number()))
    }

    /// Any epoch on the way to this one.
    pub fn committee(&self, number: Epoch, disk: &Disk) -> Result<Option<EpochCommittee>, Error> {
        let abandoned = self.register().recoveries.iter().any(|forked| forked.next() == number);
        if abandoned || number > self.epoch.number() {
            return Ok(None);
        }
        match self.liable(number) {
            Some(recent) => Ok(Some(recent.clone())),
            None => {
                Ok(archive::committee(disk.store(), number, &self.epoch)?.map(|(epoch, _)| epoch))
            }
        }
    }
}
