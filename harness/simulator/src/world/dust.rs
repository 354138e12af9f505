//! The stake of the dust: faulty members that hold as little as gets them a seat.

use epoch_compiler::ChainRules;
use stake::{Mapping, Stake};

use super::Lineup;
use crate::{Churn, InputError, Scenario};

/// With dust, the other stakes are multiplied by ten until they add up to this. One unit is then a sliver of the total,
/// and rounding adds little to a least seat.
const LEAST_TOTAL: u128 = 10_000_000;
/// Churn adds a few units to the total now and then. The dust has enough stake to keep its seats after this many.
const ROOM_FOR_CHURN: u128 = 1000;

pub(super) struct Stakes {
    /// The stake of each first validator that is not dust.
    pub validators: Vec<Stake>,
    /// The stake of each dust member.
    pub grain: Stake,
    /// The stake of all the dust.
    pub dust: Stake,
    pub total: Stake,
}

impl Stakes {
    pub fn new(scenario: &Scenario, lineup: &Lineup) -> Result<Self, InputError> {
        let (mut validators, count) = (lineup.stakes.clone(), scenario.faults.dust as u128);
        let sum = validators.iter().try_fold(Stake(0), |sum, stake| sum.checked_add(*stake));
        let Stake(mut others) = sum.ok_or_else(overflow)?;
        if count == 0 {
            return Ok(Self { validators, grain: Stake(0), dust: Stake(0), total: Stake(others) });
        }
        check_seats(scenario, lineup)?;
        while others < LEAST_TOTAL {
            others *= 10;
            validators.iter_mut().for_each(|stake| stake.0 *= 10);
        }
        let room = if scenario.churn == Churn::None { 0 } else { ROOM_FOR_CHURN };
        // The dust adds to the total, which raises the least seat. Both settle after a few passes.
        let mut grain = Stake(1);
        loop {
            let dust = grain.0.checked_mul(count).ok_or_else(overflow)?;
            let total = others.checked_add(dust).ok_or_else(overflow)?;
            if dust > others / 2 {
                let reason = "that many seats take over a third of the stake; use fewer";
                return Err(InputError::setting("dust", reason));
            }
            let least = least_seat(total.saturating_add(room), scenario.chain_rules()?, lineup);
            if least <= grain {
                return Ok(Self { validators, grain, dust: Stake(dust), total: Stake(total) });
            }
            grain = least;
        }
    }
}

pub(super) fn overflow() -> InputError {
    InputError::setting("stake", "the total is over 2^128 - 1")
}

/// The least stake that has a seat, and a weight of at least one under each protocol.
fn least_seat(total: u128, rules: ChainRules, lineup: &Lineup) -> Stake {
    let specs = lineup.protocols.iter().map(|(listing, _)| listing.spec);
    let units = specs.map(|spec| Stake(total.div_ceil(spec.max_weight.0.max(1))));
    units.fold(rules.least_seat(Stake(total)), Stake::max)
}

fn check_seats(scenario: &Scenario, lineup: &Lineup) -> Result<(), InputError> {
    for (_, choice) in &lineup.protocols {
        if choice.mapping != Mapping::Weighted {
            let reason = "needs the weighted mapping, since under the others no seat is a sliver";
            return Err(InputError::setting("dust", reason));
        }
        let (seats, taken) = (choice.max_ids as usize, lineup.stakes.len());
        if scenario.faults.dust > seats.saturating_sub(taken) {
            let reason = format!(
                "a committee of {} has at most {seats} seats, and the validators take {taken}",
                choice.name()
            );
            return Err(InputError::setting("dust", reason));
        }
    }
    Ok(())
}
