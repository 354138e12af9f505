//! Who holds how much stake. A [`Distribution`] is the input of [`map_stake`](crate::map_stake).

use alloc::{sync::Arc, vec::Vec};

use crate::Stake;

/// Why a list of stakes is not a valid distribution.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DistributionError {
    /// One id has two stakes. Add them up first.
    #[error("a validator is listed twice")]
    Repeated,
    /// The total does not fit a `u128`. Use a larger unit.
    #[error("the total stake is over 2^128 - 1")]
    Overflow,
}

/// Validators with an amount each, in the order of their ids. The list is in an `Arc` so that a committee whose weights
/// equal the stakes can share it. Allocating a copy would cost half as much as sorting it.
pub(crate) type Listing<Id> = Arc<Vec<(Id, Stake)>>;

/// The validators with positive stake (the paper's `current_ids`), in the order of their ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Distribution<Id> {
    stakes: Listing<Id>,
    total: Stake,
}

impl<Id: Ord> Distribution<Id> {
    /// Takes stakes in any order, and drops those of zero.
    pub fn new(stakes: impl IntoIterator<Item = (Id, Stake)>) -> Result<Self, DistributionError> {
        let mut stakes: Vec<_> = stakes.into_iter().collect();
        stakes.retain(|(_, stake)| stake.0 > 0);
        stakes.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        if stakes.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(DistributionError::Repeated);
        }
        let total = stakes.iter().try_fold(Stake(0), |sum, (_, stake)| sum.checked_add(*stake));
        Ok(Self { stakes: Arc::new(stakes), total: total.ok_or(DistributionError::Overflow)? })
    }

    /// The stake of `id`, or zero if it is not listed: the paper's S(L, id).
    pub fn stake(&self, id: &Id) -> Stake {
        let found = self.stakes.binary_search_by(|(other, _)| other.cmp(id));
        found.map_or(Stake(0), |index| self.stakes[index].1)
    }
}

impl<Id> Distribution<Id> {
    /// Each validator with its stake.
    pub fn stakes(&self) -> &[(Id, Stake)] {
        &self.stakes
    }

    pub(crate) fn listing(&self) -> Listing<Id> {
        Arc::clone(&self.stakes)
    }

    /// The sum of all stakes.
    pub fn total(&self) -> Stake {
        self.total
    }
}
