//! Generates a whole scenario from a seed, for `sim --chaos` and for the compiled half of the conformance kit.

use std::{num::NonZeroU64, time::Duration};

use protocol_kit::internal::random::{self, Rng, pick};
use rand::{
    RngExt,
    seq::{IndexedRandom, IteratorRandom},
};
use stake::{Mapping, Resilience, Stake};

use super::{DEFAULT_DELTA, attacks, latency::SYNCS_PER_HOP};
use crate::{Catalog, Churn, EpochLength, Faults, InputError, Scenario};
use crate::{faults::share_under, world::Lineup};

impl Scenario {
    /// A small scenario in which `seed` picks the size, the stakes, the mapping, the churn, the length of
    /// epochs, the faults and their rates, the disks' latency, the attack, any switch to another protocol, and the version of the rules.
    /// `protocol` is by default the catalog's first.
    pub fn chaos(catalog: &Catalog, protocol: Option<&str>, seed: u64) -> Result<Self, InputError> {
        let listing = catalog.find("protocol", protocol)?;
        let rng = &mut random::rng(seed, "chaos", 0);
        let rules = &mut random::rng(seed, "rules", 0);
        let others = catalog.listings().iter().filter(|other| other.spec.name != listing.spec.name);
        let next = others.choose(rules).filter(|_| rules.random_ratio(1, 8));
        let unit_weights =
            listing.spec.unit_weights || next.is_some_and(|next| next.spec.unit_weights);
        let per_unit = rng.random_ratio(1, 5) || (unit_weights && rules.random_bool(0.5));
        let fragile = listing.spec.resilience.min(next.unwrap_or(listing).spec.resilience);
        let tickets = !per_unit && fragile == Resilience::THIRD && rules.random_ratio(1, 8);
        let churn = pick(rng, [Churn::None, Churn::Drift, Churn::Drift, Churn::Replace]);
        let small = per_unit || churn == Churn::Replace;
        let size = if !per_unit && (tickets || unit_weights) {
            // With fewer validators, one always has a quarter of the stake, and gets the only ticket.
            pick(rng, [5, 6, 7, 8])
        } else if small {
            pick(rng, [1, 2, 3, 4, 4, 4, 4, 5])
        } else {
            pick(rng, [1, 2, 3, 4, 4, 4, 4, 5, 5, 6, 7, 7])
        };
        let (least, most) = match rng.random_range(0..4) {
            _ if per_unit => (1, 2),
            0 => (100, 100),
            1 => (1, 9),
            2 => (500, 1500),
            _ => (1 << 100, 1 << 102),
        };
        let short = rng.random_bool(0.5).then(|| DEFAULT_DELTA * pick(rng, [2, 10, 40, 150]));
        let mut attacks = attacks::all(listing);
        attacks.retain(|attack| !attack.splits);
        let attack = attacks.choose(rng).filter(|_| rng.random_ratio(7, 8));
        let mut scenario = Self {
            seed,
            protocol: Some(listing.spec.name.into()),
            stakes: (0..size).map(|_| Stake(rng.random_range(least..=most))).collect(),
            switch_to: next.map(|next| next.spec.name.into()),
            mapping: if per_unit {
                Some(Mapping::PerUnit)
            } else {
                "tickets".parse().ok().filter(|_| tickets)
            },
            churn,
            followers: pick(rng, [0, 0, 1, 2]),
            epochs: NonZeroU64::new(if short.is_some() { pick(rng, [2, 3, 4]) } else { 2 }),
            tx_size: pick(rng, [8, 100, 3000]),
            epoch_length: short.map(EpochLength::Exactly),
            // The `garbage` attack forges anchors, and beyond the window W a faulty sealer may repeat a transaction.
            window: NonZeroU64::new(pick(rng, [0, 0, 1, 4, 16]))
                .filter(|_| attack.is_none_or(|attack| attack.name != "garbage")),
            faults: Faults { attack: attack.map(|attack| attack.name.into()), ..storm(rng, short) },
            eaac: rng.random_ratio(1, 4)
                && (per_unit || !(tickets || unit_weights))
                && short.is_none_or(|length| length > DEFAULT_DELTA * 4),
            key_erasure: rng.random_ratio(1, 4),
            ..Self::default()
        };
        scenario.delta_prime = scenario.eaac.then_some(DEFAULT_DELTA);
        // Version 2 refuses so short a Δ′.
        if !scenario.eaac {
            scenario.rules = random::rng(seed, "version", 0).random_range(1..=2);
        }
        let disks = &mut random::rng(seed, "disks", 0);
        let latency =
            pick(disks, [None, Some(100), Some(16), Some(4)]).map(|part| DEFAULT_DELTA / part);
        let left = DEFAULT_DELTA - latency.unwrap_or_default() * SYNCS_PER_HOP;
        scenario.faults.disk_latency = latency;
        scenario.faults.delay = scenario.faults.delay.map(|delay| delay.min(left));
        let tolerated = Lineup::new(catalog, &scenario)?.tolerated();
        scenario.faults.faulty = attack.map(|_| share_under(tolerated));
        Ok(scenario)
    }
}

/// Faults for a chain whose epochs are this `short`, or full.
fn storm(rng: &mut Rng, short: Option<Duration>) -> Faults {
    let longest = short.map_or(DEFAULT_DELTA * pick(rng, [50, 400, 1500]), |length| {
        length * 2 + DEFAULT_DELTA * 60
    });
    let gst = Duration::from_millis(random::up_to(rng, longest).as_millis() as u64);
    Faults {
        delay: rng.random_ratio(1, 4).then(|| DEFAULT_DELTA / pick(rng, [1, 10])),
        gst: Some(gst).filter(|_| rng.random_ratio(9, 10)).or(Some(Duration::ZERO)),
        loss: Some(pick(rng, [0.0, 0.02, 0.1, 0.3])),
        duplication: Some(pick(rng, [0.0, 0.05, 0.3])),
        partitions: Some(rng.random_bool(0.6)),
        clock_drift: Some(rng.random_bool(0.5)),
        crashes: pick(rng, [0.0, 0.0, 0.001, 0.004, 0.02]),
        sleep: rng.random_bool(0.6),
        ..Faults::default()
    }
}
