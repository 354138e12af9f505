//! Decides whether the chain is still promised to make progress, and whether it has. A driver asks this to end a run,
//! or to fail it as stalled.

use certify::Sequence;

use super::Observer;
use crate::Claim;

impl Observer<'_> {
    /// Whether the chain is promised to go on: it has not forked for good, and faulty weight is at most `f`.
    pub(super) fn owes_progress(&self) -> bool {
        let committee = self.consistency.log().epoch().committee();
        let faulty: u128 = committee
            .members()
            .filter(|(_, id, _)| self.world.is_faulty(id))
            .map(|(_, _, weight)| weight.0)
            .sum();
        let halted = self.progress_waived
            || (self.has_open_fork() && self.world.genesis.params.eaac.is_none());
        !self.world.forks_expected || (!halted && faulty <= committee.thresholds().faulty().0)
    }

    /// Notes that the run ends without a recovery that every process followed, and that none was promised.
    pub(crate) fn waive_progress(&mut self) {
        self.progress_waived = true;
    }

    /// The correct processes that have not output checkpoint `sequence` of the main log.
    pub(crate) fn behind(&self, sequence: Sequence) -> impl Iterator<Item = usize> {
        let correct =
            (0..self.world.actors.len()).filter(|process| !self.world.actors[*process].faulty);
        correct.filter(move |process| {
            self.consistency.reached(*process) < sequence || self.consistency.is_astray(*process)
        })
    }

    /// Whether every correct process has every accepted transaction, and the log up to checkpoint `least`.
    pub fn has_drained(&self, least: Sequence) -> bool {
        let last =
            self.oldest.iter().rposition(Option::is_some).map_or(0, |index| index as u64 + 1);
        self.transactions.finalized == self.transactions.accepted
            && self.behind(least.max(Sequence(last))).next().is_none()
    }

    /// Fails the run, saying where it stands, unless it was not promised to go on.
    pub fn stall(&mut self, why: &str) {
        if !self.owes_progress() {
            return;
        }
        let (epoch, sequence) =
            (self.consistency.log().epoch().number(), self.consistency.sequence());
        let behind = self.behind(sequence).map(|process| {
            format!(
                "; {} is at checkpoint {}",
                self.world.actors[process].name,
                self.consistency.reached(process)
            )
        });
        let behind: String = behind.take(5).collect();
        self.fail(Claim::Progress.failed(format!(
            "stalled in epoch {epoch} after checkpoint {sequence}: {why}{behind}"
        )));
    }
}
