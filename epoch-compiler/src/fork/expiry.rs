//! For how many epochs a fork can halt a process.
//!
//! Keys whose stake has left can forge a fork at no cost, so a proof must stop halting before that. A member of epoch e
//! can have its stake back once epoch e + U closes, where U is `StakeFunction::evidence_epochs`.

use certify::Epoch;

use crate::{StakeFunction, chain::Chain};

/// A recovery can go back to the start of the current epoch or of the one before.
const RECOVERABLE_EPOCHS: u64 = 2;

/// The epochs from which a fork of one epoch no longer matters.
#[derive(Clone, Copy)]
pub(super) struct Expiry {
    /// From here on the forked epoch cannot be recovered, so only a conclusive proof halts.
    pub recovery: Epoch,
    /// From here on no proof halts. The stake behind it stays bonded for this one epoch more.
    pub proofs: Epoch,
    /// From here on a rival ruling does not halt.
    pub rulings: Epoch,
}

impl Expiry {
    pub fn of<S: StakeFunction>(forked: Epoch, chain: &Chain<S>) -> Self {
        let after = |epochs| Epoch(forked.0.saturating_add(epochs));
        let proofs = after(chain.evidence_epochs().max(RECOVERABLE_EPOCHS));
        // A restart of this epoch or the next skips a number, and so may jump past `proofs` at once. A ruling that
        // contradicts the restart must still halt the epoch that it opens.
        let restarts = chain.register().recoveries.iter();
        let restarted = restarts.copied().rfind(|it| (forked..=forked.next()).contains(it));
        let after_restart = restarted.map(|restarted| Epoch(restarted.0.saturating_add(3)));
        Self {
            recovery: after(RECOVERABLE_EPOCHS),
            proofs,
            rulings: after_restart.map_or(proofs, |after_restart| after_restart.max(proofs)),
        }
    }

    /// Whether in the `current` epoch the fork can neither halt nor slash.
    pub fn is_over(self, current: Epoch) -> bool {
        current > self.proofs && current >= self.rulings
    }
}
