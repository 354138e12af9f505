//! The epochs before the current one.

use certify::{Epoch, EpochCommittee, EpochId, Members};

use super::succession::{evidence_epochs, oldest_liable};
use super::{Chain, register::Register};
use crate::storage::{Beginning, Disk, archive};
use crate::{Error, ProtocolChoice, StakeFunction};

impl<S: StakeFunction> Chain<S> {
    /// The register as the certified log leaves it, without the effect of any draft.
    pub fn register(&self) -> &Register {
        &self.certified.register
    }

    /// How many recoveries this log has been through.
    pub fn recoveries(&self) -> u32 {
        self.register().recoveries.len() as u32
    }

    /// The inner protocol that the current epoch runs.
    pub fn protocol(&self) -> &ProtocolChoice {
        self.register().protocol.as_ref().unwrap_or(&self.params.protocol)
    }

    /// The epoch whose closing opened this one. There is none at the genesis, or after a recovery.
    pub fn previous(&self) -> Option<&EpochCommittee> {
        self.past.back().filter(|past| past.number().next() == self.epoch.number())
    }

    /// The epoch with this number, if a recovery could still go back to its start. An epoch before the snapshot that
    /// this process joined from is left out: joining proved that no recovery will go back that far.
    pub fn recoverable(&self, number: Epoch) -> Option<&EpochCommittee> {
        let is_stored = matches!(self.beginning, Beginning::At(first, _) if first <= number);
        let mut recent = self.previous().into_iter().chain([&self.epoch]);
        recent.find(|epoch| epoch.number() == number).filter(|_| is_stored)
    }

    /// No fork of an earlier epoch than this can halt a process that is in `current`.
    pub fn oldest_disputable(&self, current: Epoch) -> Epoch {
        // After a restart of e + 1, the ruling on e can still halt e + 3, however short unbonding is.
        let epochs = self.evidence_epochs().max(4);
        Epoch(current.next().0.saturating_sub(epochs).max(1))
    }

    /// The members of the next epoch, if this process has drafted the closing of this one.
    pub fn next_members(&self) -> Option<&Members> {
        Some(&self.drafts.back()?.next.as_ref()?.handover.succession.members)
    }

    /// The epoch with this number, if its offences can still be slashed.
    pub(super) fn liable(&self, number: Epoch) -> Option<&EpochCommittee> {
        let recent = self.past.iter().chain([&self.epoch]).find(|epoch| epoch.number() == number);
        recent.filter(|_| number >= oldest_liable(&self.state, self.epoch.number()))
    }

    /// For how many epochs after its own an offence can be slashed.
    pub fn evidence_epochs(&self) -> u64 {
        evidence_epochs(&self.state)
    }

    /// Whether a restart has skipped the epoch with this number.
    pub fn is_abandoned(&self, number: Epoch) -> bool {
        self.register().recoveries.iter().any(|forked| forked.next() == number)
    }

    /// Whether a process that is in this epoch is known to be on another branch, or on one that a restart has undone.
    pub fn excludes(&self, number: Epoch, id: EpochId) -> bool {
        let mut recent = self.past.iter().chain([&self.epoch]);
        recent.any(|epoch| epoch.number() == number && epoch.id() != id)
            || self.register().recoveries.contains(&number)
            || self.is_abandoned(number)
    }

    /// The committee of the current epoch or of any earlier one, unless a recovery has skipped that epoch.
    pub fn committee(&self, number: Epoch, disk: &Disk) -> Result<Option<EpochCommittee>, Error> {
        if self.is_abandoned(number) || number > self.epoch.number() {
            return Ok(None);
        }
        match self.past.iter().chain([&self.epoch]).find(|epoch| epoch.number() == number) {
            Some(recent) => Ok(Some(recent.clone())),
            None => {
                Ok(archive::committee(disk.store(), number, &self.epoch)?.map(|(epoch, _)| epoch))
            }
        }
    }
}
