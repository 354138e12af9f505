#![doc = include_str!("../README.md")]

use std::cmp::Reverse;

use certify::{Epoch, ValidatorId};
use epoch_compiler::ledger::{InvalidTransaction, Ledger};
use epoch_compiler::{Candidate, ChainId, StakeFunction};
use serde::{Deserialize, Serialize};
use stake::Stake;

/// The reference ledger with two more rules: only the heaviest validators are members, and each one's stake is capped.
///
/// The rules are fields, so they are part of the genesis and of the state that each closing certifies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Capped {
    /// The reference ledger, which handles accounts, bonds and slashing.
    pub ledger: Ledger,
    /// The most members that a committee may have.
    pub seats: u16,
    /// The most stake that counts for one member.
    pub cap: Stake,
}

impl StakeFunction for Capped {
    type Invalid = InvalidTransaction;

    const CAN_SAVE_IN_MID_EPOCH: bool = true;

    fn candidates(&self) -> Vec<Candidate> {
        let mut candidates = self.ledger.candidates();
        // Every process must pick the same members, so ties are broken by id.
        candidates.sort_by_key(|candidate| (Reverse(candidate.stake), candidate.id));
        candidates.truncate(self.seats.into());
        candidates.iter_mut().for_each(|candidate| candidate.stake = candidate.stake.min(self.cap));
        candidates
    }

    fn check(chain: &ChainId, transaction: &[u8]) -> Result<(), InvalidTransaction> {
        Ledger::check(chain, transaction)
    }

    fn check_all(chain: &ChainId, transactions: &[&[u8]]) -> Vec<Result<(), Self::Invalid>> {
        Ledger::check_all(chain, transactions)
    }

    fn apply(&mut self, transaction: &[u8]) {
        self.ledger.apply(transaction);
    }

    fn slash(&mut self, validator: &ValidatorId, offence: Epoch) {
        self.ledger.slash(validator, offence);
    }

    fn evidence_epochs(&self) -> u32 {
        self.ledger.evidence_epochs()
    }

    fn close_epoch(&mut self, epoch: Epoch) {
        self.ledger.close_epoch(epoch);
    }
}
