//! One account of the ledger, and sums of stake.
//!
//! Users can only read an [`Account`]. The [`Ledger`](super::Ledger) changes it.

use std::collections::BTreeMap;

use certify::{Epoch, MemberKeys, ValidatorId};
use serde::{Deserialize, Serialize};
use stake::Stake;

use crate::ProtocolChoice;

/// What one account has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Account {
    pub(super) nonce: u64,
    pub(super) balance: Stake,
    pub(super) bonds: BTreeMap<ValidatorId, Bond>,
    pub(super) keys: Option<MemberKeys>,
    pub(super) vote: Option<Box<ProtocolChoice>>,
    pub(super) slashed: bool,
}

/// One account's stake behind one validator.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Bond {
    pub(super) bonded: Stake,
    /// The stake that earns a reward: the least that has been bonded at any time in this epoch.
    pub(super) earning: Stake,
    /// The stake that is unbonding, by the epoch at whose end it is released.
    pub(super) unbonding: BTreeMap<Epoch, Stake>,
}

impl Account {
    /// The nonce that the account's next transaction must have.
    pub fn nonce(&self) -> u64 {
        self.nonce
    }

    /// The stake that the account can transfer or bond.
    pub fn balance(&self) -> Stake {
        self.balance
    }

    /// The stake that the account has bonded to `validator`.
    pub fn bonded(&self, validator: &ValidatorId) -> Stake {
        self.bonds.get(validator).map(|bond| bond.bonded).unwrap_or_default()
    }

    /// The stake that the account has unbonded, and that has not returned to its balance yet.
    pub fn unbonding(&self) -> Stake {
        sum(self.bonds.values().flat_map(|bond| bond.unbonding.values().copied()))
    }

    /// The account's keys, if it is a validator.
    pub fn keys(&self) -> Option<&MemberKeys> {
        self.keys.as_ref()
    }

    /// The protocol that this validator has voted for.
    pub fn vote(&self) -> Option<&ProtocolChoice> {
        self.vote.as_deref()
    }

    /// Whether the account is a validator that has been slashed. If so, no stake can be bonded to it again.
    pub fn is_slashed(&self) -> bool {
        self.slashed
    }

    pub(super) fn holdings(&self) -> impl Iterator<Item = Stake> {
        let bonds =
            self.bonds.values().flat_map(|bond| bond.unbonding.values().chain([&bond.bonded]));
        bonds.chain([&self.balance]).copied()
    }
}

/// Adds up stakes. The sum cannot overflow, because it is at most the supply, which is checked. A genesis that was
/// edited by hand may break that rule, and then the sum saturates.
pub(super) fn sum(stakes: impl Iterator<Item = Stake>) -> Stake {
    Stake(stakes.fold(0, |sum, stake| stake.0.saturating_add(sum)))
}

pub(super) fn credit(to: &mut Stake, amount: Stake) {
    to.0 = to.0.saturating_add(amount.0);
}
