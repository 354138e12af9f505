//! The part of a scenario that says what goes wrong: the network, the crashes and the attack. Only the simulator
//! accepts faults.

use std::{num::NonZeroU32, ops::RangeInclusive, time::Duration};

use serde::{Deserialize, Serialize};

use protocol_kit::internal::{LONGEST_WIDE_AREA_DELAY, Network, random};
use rand::RngExt;
use stake::Resilience;

use crate::{InputError, scenario::check_duration, sim::attacks::FORK, world::Lineup};

/// The network, the crashes and the attack. The default is a kind network with none.
///
/// With a `gst`, everything that is `None` below happens before it, at a moderate rate. Without one,
/// only what is asked for happens, and it goes on until the load stops; that moment is then GST.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Faults {
    /// δ: every packet takes exactly this long after GST. Otherwise each takes any time up to Δ.
    #[serde(with = "humantime_serde")]
    pub delay: Option<Duration>,
    /// Whether delays are those between six regions of the world, from 1 to 140 ms, in place of `delay`.
    pub wan: bool,
    /// How many megabits a second each process can send. By default any number.
    pub bandwidth: Option<NonZeroU32>,
    /// Until this time packets may take any time.
    #[serde(with = "humantime_serde")]
    pub gst: Option<Duration>,
    /// The chance that a packet is lost.
    pub loss: Option<f64>,
    /// The chance that a packet arrives twice.
    pub duplication: Option<f64>,
    /// Whether the network splits, in both directions or in one.
    pub partitions: Option<bool>,
    /// Whether clocks run at half to one and a half times the true speed. It needs a `gst`, and is off by
    /// default under EAAC, which rests on clocks.
    pub clock_drift: Option<bool>,
    /// The chance that power fails at each write, sync or sending step of a correct process.
    pub crashes: f64,
    /// Whether followers sleep and wake, before GST and after. They then have no clients.
    pub sleep: bool,
    /// The share of stake that is faulty. A share up to what the protocol and the mapping tolerate is kept
    /// strictly under that. With an attack it is by default all that they do, up to 0.33. For `fork` on a
    /// protocol of resilience ρ the seed picks it between 1 − 2ρ and 1 − ρ: from 0.34 to 0.66 for a third.
    pub faulty: Option<f64>,
    /// What the faulty validators do; `silent` by default.
    pub attack: Option<String>,
    /// Whether the `fork` attack splits the network for longer than Δ′. It needs EAAC. The chain may then halt
    /// for good, so [`Claim::NoLastingFork`](crate::Claim::NoLastingFork) is checked and a recovery is not.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub break_delta_prime: bool,
    /// How many more faulty members there are, each with the least stake that gets a seat. They try to use up the memory,
    /// time and disk of the correct, beside any `attack`. Their stake counts towards `faulty`.
    #[serde(skip_serializing_if = "is_zero")]
    pub dust: usize,
    /// Whether the chain halts for good and is relaunched without the faulty. With the `fork` attack, which then must have
    /// no EAAC, the fork halts it. With no attack the faulty, half of the stake by default, behave at first and then leave.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub relaunch: bool,
    /// The longest that a correct process's disk takes to sync after GST. Before a `gst`, a few syncs stall for far longer.
    /// With a latency the seed picks which processes run as a [`Pipeline`](epoch_compiler::Pipeline), and without one none does.
    ///
    /// A packet's delay and three syncs must fit in Δ. So the latency is cut to a third of what `delay` or `wan` leaves of Δ,
    /// or else to Δ/4, and random delays are shorter by three times the latency.
    #[serde(with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub disk_latency: Option<Duration>,
}

pub(crate) fn is_zero<T: Default + PartialEq>(count: &T) -> bool {
    *count == T::default()
}

/// A share that counts as within `tolerated`, and is as large as three decimals allow.
pub(crate) fn share_under(tolerated: Resilience) -> f64 {
    let (numerator, denominator) = tolerated.fraction();
    (u64::from(numerator) * 1000 / u64::from(denominator)) as f64 / 1000.0
}

/// The whole percentages strictly between 1 − 2ρ and 1 − ρ, or the nearest below if there is none.
///
/// A quorum is 1 − ρ, so the faulty need 1 − 2ρ to make one with each half of the correct. A proof names that
/// much, and leaves at most 2ρ. The correct are a majority of that as long as the faulty are under a quorum.
fn forking_percentages(resilience: Resilience) -> RangeInclusive<u32> {
    let (numerator, denominator) = resilience.fraction();
    let (numerator, denominator) = (u64::from(numerator), u64::from(denominator));
    let least = 100 * (denominator - 2 * numerator) / denominator + 1;
    let most = (100 * (denominator - numerator)).div_ceil(denominator) - 1;
    least.min(most) as u32..=most as u32
}

impl Faults {
    /// The settings that the network model reads.
    pub(crate) fn network(&self) -> Network {
        let Self { delay, wan, gst, loss, duplication, partitions, .. } = *self;
        Network { delay, wan, gst, loss, duplication, partitions }
    }

    /// The longest that a packet takes after GST, unless it may take any time up to Δ.
    pub(crate) fn longest_delay(&self) -> Option<Duration> {
        self.delay.or(self.wan.then_some(LONGEST_WIDE_AREA_DELAY))
    }

    pub(crate) fn is_fork_attack(&self) -> bool {
        self.attack.as_deref() == Some(FORK)
    }

    /// `can_fork` says whether the validators that a share buys are enough to fork the first committee.
    pub(crate) fn faulty_share(
        &self,
        seed: u64,
        lineup: &Lineup,
        can_fork: impl Fn(f64) -> bool,
    ) -> f64 {
        self.faulty.unwrap_or_else(|| match self.attack.as_deref() {
            None if self.relaunch => 0.5,
            None => 0.0,
            Some(FORK) => {
                let percentages = forking_percentages(lineup.first_resilience());
                let picked = random::rng(seed, "share", 0).random_range(percentages.clone());
                // Validators and tickets are whole, so a share near the lower end is often too small.
                let share = |percent: u32| f64::from(percent) / 100.0;
                let mut raised = (picked..=*percentages.end()).map(share);
                raised.find(|share| can_fork(*share)).unwrap_or(share(picked))
            }
            Some(_) => share_under(lineup.tolerated()).min(0.33),
        })
    }

    /// Whether anything happens that GST must put an end to.
    pub(crate) fn is_stormy(&self) -> bool {
        [self.loss, self.duplication, Some(self.crashes)]
            .into_iter()
            .flatten()
            .any(|chance| chance > 0.0)
            || self.partitions == Some(true)
    }

    pub(crate) fn check(&self) -> Result<(), InputError> {
        check_duration("delay", self.delay)?;
        check_duration("disk-latency", self.disk_latency)?;
        check_duration("gst", self.gst.filter(|gst| !gst.is_zero()))?;
        let chances = [
            ("loss", self.loss),
            ("duplication", self.duplication),
            ("crashes", Some(self.crashes)),
        ];
        for (flag, chance) in chances {
            if chance.is_some_and(|chance| !(0.0..=1.0).contains(&chance)) {
                return Err(InputError::setting(flag, "must be a chance from 0 to 1, such as 0.1"));
            }
        }
        if !(0.0..1.0).contains(&self.faulty.unwrap_or_default()) {
            return Err(InputError::setting(
                "faulty",
                "must be a share from 0 to under 1, such as 0.33",
            ));
        }
        if self.wan && self.delay.is_some() {
            return Err(InputError::setting("wan", "cannot be used with --delay"));
        }
        if self.clock_drift == Some(true) && self.gst.is_none() {
            return Err(InputError::setting("gst", "is needed for clocks to drift"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_share_for_a_fork_is_enough_to_fork_and_under_a_quorum() {
        let ranges =
            [3, 4, 5, 1000].map(|parts| forking_percentages(Resilience::new(1, parts).unwrap()));
        assert_eq!(ranges, [34..=66, 51..=74, 61..=79, 99..=99]);
    }
}
