//! The paper's `map_stake`: from a distribution to a committee and its permissioned ids.

use alloc::{borrow::Cow, vec::Vec};
use core::{cmp::Reverse, fmt};

use serde::{Deserialize, Serialize};

use crate::{Committee, Distribution, DistributionError, Resilience, Stake, Weight};

/// How stake becomes permissioned ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Mapping {
    /// One id a validator, with its stake as weight. For protocols that take weights.
    #[default]
    Weighted,
    /// One id of weight one for each unit of stake, as in the paper. For small totals.
    PerUnit,
}

impl fmt::Display for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Weighted => "weighted",
            Self::PerUnit => "per-unit",
        })
    }
}

/// What [`map_stake`] must respect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// How stake becomes ids.
    pub mapping: Mapping,
    /// The share of weight below which faults are tolerated.
    pub resilience: Resilience,
    /// The largest total weight. `weighted` scales a larger total down.
    pub max_weight: Weight,
    /// The most permissioned ids.
    pub max_ids: u32,
}

impl Rules {
    /// This mapping, at a resilience of one third and with no limits but those of the types.
    pub fn new(mapping: Mapping) -> Self {
        let max_weight = Weight(u128::MAX);
        Self { mapping, resilience: Resilience::THIRD, max_weight, max_ids: u32::MAX }
    }
}

/// Why there is no committee.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MapError {
    /// Nobody has stake, or none is left after scaling.
    #[error("nobody has any weight")]
    Empty,
    /// The mapping needs more ids than the rules allow. Use another, or a larger unit of stake.
    #[error("the {mapping} mapping needs {needed} permissioned ids, and the limit is {limit}")]
    TooManyIds {
        /// The mapping that was tried.
        mapping: Mapping,
        /// How many ids it needs.
        needed: u128,
        /// How many are allowed.
        limit: u128,
    },
    /// The stakes are no distribution.
    #[error(transparent)]
    Distribution(#[from] DistributionError),
    /// Members are out of order or repeated, or their weights are zero or overflow.
    #[error("the members must be in order, each with a positive weight, with a total under 2^128")]
    Malformed,
}

/// Makes the committee for a distribution, in time and memory proportional to its validators.
///
/// Under `weighted`, only the heaviest `max_ids` validators are members (of equals, the lower ids), so
/// that nobody can prevent a committee by spreading dust. A total over the limit is scaled: every stake
/// is divided by the same number and rounded down, and those left with nothing are not members.
/// [`Committee::tolerated_stake`] tells what both cost.
pub fn map_stake<Id: Ord + Clone>(
    distribution: &Distribution<Id>,
    rules: &Rules,
) -> Result<Committee<Id>, MapError> {
    let weighted = rules.mapping == Mapping::Weighted;
    let most = if weighted { rules.max_ids as usize } else { usize::MAX };
    let chosen = heaviest(distribution.stakes(), most);
    let total: u128 = chosen.iter().map(|(_, stake)| stake.0).sum();
    if total == 0 || rules.max_weight.0 == 0 {
        return Err(MapError::Empty);
    }
    let unit = if weighted { total.div_ceil(rules.max_weight.0) } else { 1 };
    let scaled = |stake: &Stake| if unit == 1 { stake.0 } else { stake.0 / unit };
    let members = chosen.iter().filter(|(_, stake)| stake.0 >= unit);
    let members = members.map(|(id, stake)| (id.clone(), Weight(scaled(stake))));
    let limit = rules.max_weight.0.min(rules.max_ids.into());
    Committee::assemble(members, rules.mapping, rules.resilience, Stake(unit), limit)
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
