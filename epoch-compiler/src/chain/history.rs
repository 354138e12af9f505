//! The epochs before the current one.

use certify::{Epoch, EpochCommittee, EpochId, Members};

use super::succession::{evidence_epochs, oldest_liable};
use super::{Chain, register::Register};
use crate::net::serve::Servable;
use crate::storage::{Beginning, Disk, archive};
use crate::{Error, ProtocolChoice, StakeFunction};

impl<S: StakeFunction> Chain<S> {
    /// The register as the certified log leaves it, without the effect of any draft.
    pub fn register(&self) -> &Register {
        &self.certified.register
    }

    /// A number that rises each time this log is taken back. It starts at zero, a recovery adds one, and a relaunch sets it
    /// to the number of the epoch that it opens. That is higher than any branch that the relaunch discards can have.
    pub fn generation(&self) -> u32 {
        let base = self.relaunches.crossed.last().map_or(0, |last| last.epoch.0);
        let since = self.register().recoveries.iter().filter(|forked| forked.0 >= base).count();
        u32::try_from(base + since as u64).unwrap_or(u32::MAX)
    }

    /// The lowest generation of a peer whose log this one can be part of. While a relaunch lies ahead, a peer that has
    /// not crossed it may be on the branch that it discards.
    pub fn least_useful_generation(&self) -> u32 {
        let ahead = self.relaunches.ahead.back().map_or(0, |last| last.epoch.0);
        self.generation().max(u32::try_from(ahead).unwrap_or(u32::MAX))
    }

    /// The forked epoch whose recovery a peer of this `generation` must follow next, if it has missed one.
    pub fn missed_recovery(&self, generation: u32) -> Option<Epoch> {
        let (generation, crossed) = (u64::from(generation), &self.relaunches.crossed);
        let (before, after) =
            crossed.split_at(crossed.partition_point(|it| it.epoch.0 <= generation));
        let base = before.last().map_or(0, |last| last.epoch.0);
        let mut since = self.register().recoveries.iter().filter(|forked| forked.0 >= base);
        let missed = since.nth((generation - base) as usize).copied();
        missed.filter(|forked| after.first().is_none_or(|next| *forked < next.epoch))
    }

    /// What this process can serve to its peers.
    pub fn servable(&self) -> Servable<'_> {
        Servable { kept: self.kept(), relaunches: &self.relaunches.crossed }
    }

    /// The inner protocol that the current epoch runs.
    pub fn protocol(&self) -> &ProtocolChoice {
        self.register().protocol.as_ref().unwrap_or(&self.params.protocol)
    }

    /// The epoch whose closing opened this one. There is none at the genesis, or after a recovery or a relaunch.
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

    /// Whether a restart or a relaunch has skipped the epoch with this number.
    pub fn is_abandoned(&self, number: Epoch) -> bool {
        self.register().recoveries.iter().any(|forked| forked.next() == number)
            || self.relaunches.skip(number)
    }

    /// Whether a process that is in this epoch is known to be on another branch, or on one that a restart has undone.
    pub fn excludes(&self, number: Epoch, id: EpochId) -> bool {
        let mut recent = self.past.iter().chain([&self.epoch]);
        recent.any(|epoch| epoch.number() == number && epoch.id() != id)
            || self.register().recoveries.contains(&number)
            || self.is_abandoned(number)
    }

    /// The committee of the current epoch or of any earlier one, unless that epoch was skipped.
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
