//! How candidates become a committee, under each version of the rules.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use certify::{Epoch, Members, ValidatorId};
use stake::{Committee, Distribution, MapError, Mapping, Rules, Stake, Weight, map_stake};

use super::apportion::{Apportioned, apportion};
use crate::{Candidate, ChainRules, ProtocolChoice, Warning};

/// A committee that stands for less than this many tenths of the stake gets a warning.
const TENTHS_WITHOUT_WARNING: u128 = 9;

/// A committee, and how much of the stake it stands for.
pub(crate) struct Seats {
    pub members: Members,
    /// The stake that the weights stand for. The rest has no seat, or was lost in rounding.
    seated: Stake,
    total: Stake,
}

impl Seats {
    /// The committee that `protocol` makes of these candidates.
    pub fn assign(
        candidates: &[Candidate],
        protocol: &ProtocolChoice,
        rules: ChainRules,
    ) -> Result<Self, MapError> {
        let mut limits = Rules::new(protocol.mapping);
        limits.resilience = protocol.resilience;
        limits.max_ids = protocol.max_ids;
        limits.max_weight = protocol.max_weight;
        let stakes = Distribution::new(candidates.iter().map(|it| (it.id, it.stake)))?;
        let (committee, seated) =
            if rules.is_v1() { map(&stakes, &limits)? } else { fit(&stakes, &limits, rules)? };
        let staked = candidates.iter().filter(|candidate| candidate.stake.0 > 0);
        let keys: BTreeMap<_, _> = staked.map(|it| (it.id, &it.keys)).collect();
        let members = Members::new(committee, |id| keys.get(id).copied().cloned())
            .map_err(|_| MapError::Malformed)?;
        Ok(Self { members, seated, total: stakes.total() })
    }

    /// Counts the stake of validators that were kept from being candidates as left out too.
    pub fn leaving_out(self, stake: Stake) -> Self {
        Self { total: Stake(self.total.0.saturating_add(stake.0)), ..self }
    }

    /// A warning, if so much stake is left out that the committee is much cheaper to corrupt than the stake as a whole.
    pub fn warning(&self, epoch: Epoch) -> Option<Warning> {
        let Self { seated, total, .. } = *self;
        (seated.0 < total.0 / 10 * TENTHS_WITHOUT_WARNING).then_some(Warning::StakeLeftOut {
            epoch,
            seated,
            total,
        })
    }
}

/// A committee, with the stake that its weights stand for.
type Mapped = Result<(Committee<ValidatorId>, Stake), MapError>;

fn map(stakes: &Distribution<ValidatorId>, limits: &Rules) -> Mapped {
    let committee = map_stake(stakes, limits)?;
    let thresholds = committee.thresholds();
    let seated = match limits.mapping {
        Mapping::Weighted => {
            let unit = (committee.tolerated_stake().0 + 1) / (thresholds.faulty().0 + 1);
            Stake(unit * thresholds.total().0)
        }
        _ => stakes.total(),
    };
    Ok((committee, seated))
}

/// Version 2: drops the stakes that are under the least seat, and makes the others fit the limits.
fn fit(stakes: &Distribution<ValidatorId>, limits: &Rules, rules: ChainRules) -> Mapped {
    let max_ids = limits.max_weight.0.min(limits.max_ids.into()) as usize;
    let mut heaviest = stakes.stakes().to_vec();
    heaviest.sort_unstable_by_key(|(id, stake)| (Reverse(*stake), *id));
    heaviest.truncate(count_over_least_seat(&heaviest, max_ids, rules));
    if let Mapping::Tickets(_) = limits.mapping {
        // Most validators may get no ticket, so there can be more of them than ids.
        loop {
            match map(&Distribution::new(heaviest.iter().copied())?, limits) {
                Err(MapError::TooManyIds { .. }) if heaviest.len() > 1 => {
                    heaviest.truncate(heaviest.len() * 3 / 4);
                }
                mapped => return mapped,
            }
        }
    }
    heaviest.truncate(max_ids);
    let stakes = Distribution::new(heaviest.iter().copied())?;
    let is_weighted = limits.mapping == Mapping::Weighted;
    let limit = if is_weighted { limits.max_weight.0 } else { max_ids as u128 };
    let plain = map(&stakes, limits);
    if stakes.total().0 <= limit {
        return plain;
    }
    // `weighted` scales by rounding down. That is finer when the limit is large, but when it is small one bond can
    // round all the other validators down to nothing.
    let scaled = scale(&heaviest, limits, limit)?;
    Ok(plain.ok().filter(|(_, seated)| *seated >= scaled.1).unwrap_or(scaled))
}

/// How many of these stakes, heaviest first, are enough for a seat. Each is measured against the stake up to and
/// including its own. If it were measured against all stake, one small bond could unseat many equal validators at once.
fn count_over_least_seat(
    heaviest: &[(ValidatorId, Stake)],
    max_ids: usize,
    rules: ChainRules,
) -> usize {
    let mut seated = Stake(0);
    for (rank, (_, stake)) in heaviest.iter().enumerate() {
        if rank < max_ids {
            seated.0 += stake.0;
        }
        if *stake < rules.least_seat(seated) {
            return rank;
        }
    }
    heaviest.len()
}

/// Makes a committee with a total weight of at most `limit`, from stakes that add up to more.
fn scale(heaviest: &[(ValidatorId, Stake)], limits: &Rules, limit: u128) -> Mapped {
    let stakes: Vec<_> = heaviest.iter().map(|(_, stake)| *stake).collect();
    let Apportioned { shares, seated } = apportion(&stakes, limit);
    let mut limits = *limits;
    limits.max_weight = Weight(shares.iter().sum());
    // A weighted committee records the stake behind one unit of weight. `map_stake` divides by it again.
    let unit = match limits.mapping {
        Mapping::Weighted => seated.0.checked_div(limits.max_weight.0).ok_or(MapError::Empty)?,
        _ => 1,
    };
    let scaled = heaviest.iter().zip(shares).map(|((id, _), share)| (*id, Stake(share * unit)));
    Ok((map_stake(&Distribution::new(scaled)?, &limits)?, seated))
}

#[cfg(test)]
mod tests;
