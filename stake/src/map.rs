//! The paper's `map_stake`: from a distribution to a committee and its permissioned ids.
//!
//! The [`Rules`] choose the [`Mapping`] and set the inner protocol's limits. Every process calls this with the same
//! input when an epoch ends, and must get the same [`Committee`].

use alloc::{borrow::Cow, sync::Arc, vec::Vec};
use core::cmp::Reverse;

use crate::{
    Committee, Distribution, DistributionError, Mapping, Resilience, Stake, Weight, tickets,
};

/// What [`map_stake`] must respect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// How stake becomes permissioned ids.
    pub mapping: Mapping,
    /// The share of weight below which faults are tolerated.
    pub resilience: Resilience,
    /// The largest total weight. `weighted` scales a larger total down.
    pub max_weight: Weight,
    /// The most permissioned ids that the committee may have.
    pub max_ids: u32,
}

impl Rules {
    /// Rules with this mapping, a resilience of one third, and the largest limits that the types can hold.
    pub fn new(mapping: Mapping) -> Self {
        let max_weight = Weight(u128::MAX);
        Self { mapping, resilience: Resilience::THIRD, max_weight, max_ids: u32::MAX }
    }

    /// The most permissioned ids that both limits allow. Each id weighs at least one, so `max_weight` bounds their
    /// number too.
    fn id_limit(&self) -> u128 {
        self.max_weight.0.min(self.max_ids.into())
    }
}

impl Mapping {
    /// Refuses `tickets` with a share of stake that is not under the resilience.
    pub(crate) fn check(self, resilience: Resilience) -> Result<(), MapError> {
        match self {
            Self::Tickets(share) if share >= resilience => {
                Err(MapError::ShareTooLarge { share, resilience })
            }
            _ => Ok(()),
        }
    }
}

/// Why there is no committee.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MapError {
    /// Nobody has stake, or none is left after scaling.
    #[error("nobody has any weight")]
    Empty,
    /// The mapping needs more ids than the rules allow. Use another mapping, a larger unit of stake under `per-unit`,
    /// or a smaller share under `tickets`.
    #[error("the {mapping} mapping needs {needed} permissioned ids, and the limit is {limit}")]
    TooManyIds {
        /// The mapping that was tried.
        mapping: Mapping,
        /// How many ids the mapping needs. If that is over [`tickets::MAX_TICKETS`], this is an upper bound.
        needed: u128,
        /// How many ids are allowed.
        limit: u128,
    },
    /// The share of stake that `tickets` is to tolerate is not under the resilience, which leaves no slack for rounding
    /// stake to tickets. Use a smaller share, or another mapping.
    #[error("tickets need a share of stake under the resilience of {resilience}, not {share}")]
    ShareTooLarge {
        /// The share of stake to tolerate.
        share: Resilience,
        /// The resilience ρ.
        resilience: Resilience,
    },
    /// The checker refused the tickets that the search found. That is a bug in this crate.
    #[error("the tickets failed their check: {0}")]
    Unproven(tickets::CheckError),
    /// The stakes are not a valid distribution.
    #[error(transparent)]
    Distribution(#[from] DistributionError),
    /// Members are out of order or repeated, or their weights are zero or overflow.
    #[error("the members must be in order, each with a positive weight, with a total under 2^128")]
    Malformed,
}

/// Makes the committee for a distribution, in memory proportional to its validators or tickets.
///
/// Under `weighted`, only the heaviest `max_ids` validators are members, and ties go to the lower id. So nobody can
/// prevent a committee by spreading tiny stakes over many validators. A total over `max_weight` is scaled down: every
/// stake is divided by the same number and rounded down, and validators left with nothing are not members.
/// [`Committee::tolerated_stake`] tells how much faulty stake is still tolerated after both steps.
///
/// Under `tickets`, the assignment has passed [`tickets::check`]. It does not depend on the limits
/// in the rules, which only accept or refuse it.
pub fn map_stake<Id: Ord + Clone>(
    distribution: &Distribution<Id>,
    rules: &Rules,
) -> Result<Committee<Id>, MapError> {
    if let Mapping::Tickets(share) = rules.mapping {
        return map_tickets(distribution, share, rules);
    }
    let weighted = rules.mapping == Mapping::Weighted;
    let most = if weighted { rules.max_ids as usize } else { usize::MAX };
    let chosen = heaviest(distribution.stakes(), most);
    let total: u128 = chosen.iter().map(|(_, stake)| stake.0).sum();
    if total == 0 || rules.max_weight.0 == 0 {
        return Err(MapError::Empty);
    }
    let unit = if weighted { total.div_ceil(rules.max_weight.0) } else { 1 };
    let members = if unit == 1 && chosen.len() == distribution.stakes().len() {
        distribution.listing()
    } else {
        let members = chosen.iter().filter(|(_, stake)| stake.0 >= unit);
        Arc::new(members.map(|(id, stake)| (id.clone(), Stake(stake.0 / unit))).collect())
    };
    Committee::assemble(members, rules.mapping, rules.resilience, Stake(unit), rules.id_limit())
}

fn map_tickets<Id: Ord + Clone>(
    distribution: &Distribution<Id>,
    share: Resilience,
    rules: &Rules,
) -> Result<Committee<Id>, MapError> {
    let Rules { mapping, resilience, .. } = *rules;
    mapping.check(resilience)?;
    let (stakes, total) = (distribution.stakes(), distribution.total());
    let tolerated = share.most_below(total.0).ok_or(MapError::Empty)?;
    let limit = rules.id_limit().min(tickets::MAX_TICKETS.into());
    let assigned = tickets::assign(stakes, tolerated, share, resilience).ok_or_else(|| {
        let needed = tickets::enough(stakes.len(), share, resilience);
        MapError::TooManyIds { mapping, needed, limit }
    })?;
    let holdings = stakes.iter().zip(assigned.iter().map(|count| Weight((*count).into())));
    let claimed = holdings.clone().map(|((_, stake), weight)| (*stake, weight));
    tickets::check(claimed, share, resilience).map_err(MapError::Unproven)?;
    let members = holdings.filter(|(_, weight)| weight.0 > 0);
    let members = members.map(|((id, _), weight)| (id.clone(), Stake(weight.0)));
    Committee::assemble(Arc::new(members.collect()), mapping, resilience, total, limit)
}

/// The `most` heaviest of `stakes`, still in the order of their ids.
fn heaviest<Id: Ord + Clone>(stakes: &[(Id, Stake)], most: usize) -> Cow<'_, [(Id, Stake)]> {
    if stakes.len() <= most {
        return Cow::Borrowed(stakes);
    }
    let mut ranks: Vec<_> = stakes.iter().map(|(id, stake)| (Reverse(*stake), id)).collect();
    let first_left_out = *ranks.select_nth_unstable(most).1;
    stakes.iter().filter(|(id, stake)| (Reverse(*stake), id) < first_left_out).cloned().collect()
}
