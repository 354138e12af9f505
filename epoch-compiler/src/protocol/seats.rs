//! How candidates become a committee, under each version of the rules.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use certify::{Epoch, Members, ValidatorId};
use stake::{Committee, Distribution, MapError, Mapping, Rules, Stake, map_stake};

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
    let least = rules.least_seat(Stake(heaviest.iter().take(max_ids).map(|(_, it)| it.0).sum()));
    heaviest.truncate(heaviest.partition_point(|(_, stake)| *stake >= least).max(1));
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
    let unit = if limits.mapping == Mapping::PerUnit { least_unit(&heaviest, max_ids) } else { 1 };
    let scaled = heaviest.iter().map(|(id, stake)| (*id, Stake(stake.0 / unit)));
    let (committee, seated) = map(&Distribution::new(scaled)?, limits)?;
    Ok((committee, Stake(seated.0 * unit)))
}

/// The least stake for one id with which these stakes need at most `max_ids` ids. There are at most that many stakes,
/// and the first is the heaviest.
fn least_unit(heaviest: &[(ValidatorId, Stake)], max_ids: usize) -> u128 {
    let fits = |unit| heaviest.iter().map(|(_, it)| it.0 / unit).sum::<u128>() <= max_ids as u128;
    let (mut low, mut high) = (1, heaviest.first().map_or(1, |(_, stake)| stake.0));
    while low < high {
        let middle = low.midpoint(high);
        if fits(middle) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    low
}
