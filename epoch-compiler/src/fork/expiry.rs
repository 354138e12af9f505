//! For how many epochs a fork can halt a process.
//!
//! Keys whose stake has left can forge a fork at no cost, so a proof must stop halting before that. A member of epoch e
//! can have its stake back once epoch e + U closes, where U is `StakeFunction::evidence_epochs`.

use certify::Epoch;

/// A recovery can go back to the start of the current epoch or of the one before.
const RECOVERABLE_EPOCHS: u64 = 2;

/// The epochs from which a fork of one epoch no longer matters.
#[derive(Clone, Copy)]
pub(super) struct Expiry {
    /// From here on the forked epoch cannot be recovered, so only a conclusive proof halts.
    pub recovery: Epoch,
    /// From here on no proof halts. The stake behind it stays bonded for this one epoch more.
    pub proofs: Epoch,
    /// From here on rival rulings do not halt. A restart skips an epoch, and they must halt the one that it opens.
    pub rulings: Epoch,
}

impl Expiry {
    pub fn of(forked: Epoch, evidence_epochs: u64) -> Self {
        let after = |epochs| Epoch(forked.0.saturating_add(epochs));
        Self {
            recovery: after(RECOVERABLE_EPOCHS),
            proofs: after(evidence_epochs.max(RECOVERABLE_EPOCHS)),
            rulings: after(evidence_epochs.max(RECOVERABLE_EPOCHS + 1)),
        }
    }

    /// Whether in the `current` epoch the fork can neither halt nor slash.
    pub fn is_over(self, current: Epoch) -> bool {
        current > self.proofs
    }
}

/// The first epoch whose fork can still halt a process that is in `current`.
pub(super) fn oldest_halting(current: Epoch, evidence_epochs: u64) -> Epoch {
    let epochs = Expiry::of(Epoch(0), evidence_epochs).rulings.0;
    Epoch(current.next().0.saturating_sub(epochs).max(1))
}
