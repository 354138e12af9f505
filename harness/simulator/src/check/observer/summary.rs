//! Builds the report once a run has ended, after the checks that can be made only then.

use std::collections::BTreeSet;

use certify::EpochCommittee;

use super::{Observer, Transactions};
use crate::{Claim, Handover, InputError, Report, export::Export};

impl Observer<'_> {
    pub fn report(mut self) -> Result<Report, InputError> {
        self.settle_claims();
        let Transactions { accepted, finalized, .. } = self.transactions;
        let log = self.consistency.log();
        let finish = |export: Export| {
            export.finish(self.world.chain, log.head(), self.accountability.evidence(log))
        };
        self.export.take().map_or(Ok(()), finish)?;
        let (handover, seconds) = (self.handovers.summary(), self.last_transaction.as_secs_f64());
        let closed = &self.consistency.epochs()[..self.closed_epochs().max(1) as usize];
        let members = |epoch: &EpochCommittee| {
            epoch.committee().members().map(|(_, id, weight)| (*id, weight)).collect::<Vec<_>>()
        };
        let committees = closed.iter().map(members).collect::<BTreeSet<_>>().len();
        Ok(Report {
            ok: self.failures.is_empty(),
            validators: self.world.first_epoch.committee().size(),
            epochs: self.closed_epochs(),
            committees,
            protocols: closed.iter().map(|epoch| self.protocol(epoch)).collect(),
            submitted: accepted,
            finalized,
            tx_per_s: if seconds > 0.0 {
                (finalized as f64 / seconds * 100.0).round() / 100.0
            } else {
                0.0
            },
            hashing_limit: None,
            latency: self.transactions.overall.summary(),
            bound: self.bound(),
            handover: Handover { p50: handover.p50, max: handover.max },
            head: self.consistency.log().head(),
            forks: self.accountability.summary(self.consistency.recoveries(), self.world),
            simulated: None,
            failures: self.failures,
            checked: self.checked,
        })
    }

    /// Gives the verdicts that only the end of a run can.
    fn settle_claims(&mut self) {
        let Transactions { accepted, finalized, .. } = self.transactions;
        if !self.owes_progress() {
            self.withdraw(&Claim::FinalOnce);
        } else if finalized < accepted {
            let missing = accepted - finalized;
            let detail = format!("{missing} of {accepted} were not final when the run ended");
            self.fail(Claim::FinalOnce.failed(detail));
        }
        // The bound is checked as each transaction becomes final, so it says nothing of those that did not.
        if finalized < accepted {
            self.withdraw(&Claim::FinalInTime);
        }
    }

    /// Takes a claim off those that were checked, unless it failed.
    fn withdraw(&mut self, claim: &Claim) {
        if !self.has_broken(claim) {
            self.checked.retain(|checked| checked != claim);
        }
    }
}
