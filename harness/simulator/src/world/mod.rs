//! The chain that a scenario describes: its processes, their keys, and its genesis.
//!
//! The simulator and the threads of `harness` both start from a `World`, so a scenario means the same chain in each.

mod churn;
pub(crate) mod client;
mod dust;
mod lineup;

use std::{cmp::Reverse, collections::BTreeMap, ops::Range, time::Duration};

use certify::{EpochCommittee, MemberKeys, SecretKey, ValidatorId};
use epoch_compiler::ledger::{Ledger, LedgerParams};
use epoch_compiler::{
    ChainId, ChainRules, Genesis, GenesisError, Identity, Options, Params, ProtocolChoice,
};
use log_core::{Digest, Hasher};
use protocol_kit::internal::{ShortDuration, random};
use rand::{RngExt, seq::SliceRandom};
use stake::{MapError, Mapping, Resilience, Stake, Thresholds, Weight};
use stake_file::internal::short;

use crate::{Churn, EpochLength, InputError, Scenario, faults::share_under};
pub use churn::Treasurer;
use dust::{Stakes, overflow};
pub use lineup::Lineup;

/// How many extra validators wait to join the committee under `drift` churn.
const SPARES: usize = 2;
/// Under `replace`, committees come round again once there would be more processes than this.
const MAX_REPLACEMENTS: usize = 32;
/// The most characters of a name in a line of output.
const MAX_NAME_CHARS: usize = 12;

/// One process.
#[derive(Clone)]
#[doc(hidden)]
pub struct Actor {
    /// Its name, cut short for a line of output, and free of control characters.
    pub name: String,
    /// Its longer name, also free of control characters.
    pub(crate) full_name: String,
    pub(crate) identity: Identity,
    pub(crate) faulty: bool,
    /// Whether it may ever hold stake, other than as dust.
    pub(crate) staker: bool,
}

/// The settings that a driver resolves from the scenario and its own defaults.
#[doc(hidden)]
pub struct Setting {
    pub delta: Duration,
    pub epoch_length: EpochLength,
    /// The share of stake that faulty validators may hold.
    pub faulty: f64,
    /// The delay bound Δ′ if the chain recovers from forks, and otherwise `None`.
    pub eaac: Option<Duration>,
    /// Whether an attack sets out to fork the chain.
    pub forks_expected: bool,
}

#[doc(hidden)]
pub struct World {
    pub actors: Vec<Actor>,
    pub places: BTreeMap<ValidatorId, usize>,
    /// The places of the dust, which come last in `actors`. The dust is faulty, and its stake never moves.
    pub(crate) dust: Range<usize>,
    pub genesis: Genesis<Ledger>,
    pub(crate) chain: ChainId,
    pub tx_size: usize,
    pub(crate) forks_expected: bool,
    /// Whether the network is split for longer than Δ′, so that no recovery is promised.
    pub(crate) breaks_delta_prime: bool,
    /// Whether the chain is meant to halt and be relaunched.
    pub(crate) relaunches: bool,
    pub(crate) first_epoch: EpochCommittee,
    /// The first protocol, and any that the chain switches to.
    pub(crate) protocols: Vec<ProtocolChoice>,
    /// The key of the account that owns every bond, so that one transaction can change a whole committee.
    treasury: SecretKey,
    stakes: Vec<Stake>,
    /// The stake of all the dust.
    dust_stake: Stake,
    churn: Churn,
    seed: u64,
    faulty: f64,
    tolerated: Resilience,
}

impl World {
    pub fn new(
        scenario: &Scenario,
        lineup: &Lineup,
        setting: &Setting,
    ) -> Result<Self, InputError> {
        let Stakes { validators: stakes, grain, dust: dust_stake, total } =
            Stakes::new(scenario, lineup)?;
        let allowed = allowance(total, setting.faulty, lineup.tolerated());
        // Where no share is asked for, the dust may have as much as is tolerated.
        let tolerated = allowance(total, share_under(lineup.tolerated()), lineup.tolerated());
        if dust_stake > scenario.faults.faulty.map_or(tolerated, |_| allowed) {
            let percent = dust_stake.0 as f64 / total.0 as f64 * 100.0;
            let reason =
                format!("those seats take {percent:.2}% of the stake, more than may be faulty");
            return Err(InputError::setting("dust", reason));
        }
        let allowed = Stake(allowed.0.saturating_sub(dust_stake.0));
        let to_halt = setting.forks_expected || scenario.faults.relaunch;
        let actors = cast(scenario, &stakes, allowed, to_halt);
        let dust = actors.len() - scenario.faults.dust..actors.len();
        let treasury = key(scenario.seed, "treasury", 0);

        let (mut ledger, owner) =
            (Ledger::new(LedgerParams::default()), ValidatorId::of(&treasury.public()));
        let reserve = total.0.saturating_mul(7).saturating_add(1 << 20).min(u128::MAX - total.0);
        if scenario.churn != Churn::None && reserve / 7 < total.0 {
            return Err(InputError::setting(
                "churn",
                "moving stake needs a total under 2^125; use --churn none",
            ));
        }
        ledger.fund(owner, Stake(reserve)).map_err(|_| overflow())?;
        for (place, Actor { identity, .. }) in
            actors.iter().enumerate().filter(|(place, actor)| actor.staker || dust.contains(place))
        {
            ledger.register(identity.id, MemberKeys::new(identity.signing_key.public()));
            stakes
                .get(place)
                .or(dust.contains(&place).then_some(&grain))
                .map_or(Ok(()), |stake| ledger.bond(owner, identity.id, *stake))
                .map_err(|_| overflow())?;
        }

        let protocols: Vec<_> = lineup.protocols.iter().map(|(_, choice)| choice.clone()).collect();
        let mut params = Params::new("harness", protocols[0].clone(), setting.delta);
        (params.eaac, params.key_erasure) = (setting.eaac, scenario.key_erasure);
        params.window = scenario.window.unwrap_or(params.window);
        if let EpochLength::Exactly(length) = setting.epoch_length {
            params.epoch_length = epoch_compiler::EpochLength::Exactly(length);
        }
        let genesis = Genesis::new(params, ledger).with_rules(scenario.chain_rules()?);
        let first_epoch = first_epoch(&genesis, &protocols[0])?;
        protocols[1..].iter().try_for_each(|next| self::first_epoch(&genesis, next).map(drop))?;
        Ok(Self {
            places: actors
                .iter()
                .enumerate()
                .map(|(place, actor)| (actor.identity.id, place))
                .collect(),
            actors,
            dust,
            dust_stake,
            chain: genesis.id()?,
            genesis,
            first_epoch,
            protocols,
            tolerated: lineup.tolerated(),
            treasury,
            stakes,
            tx_size: scenario.tx_size,
            forks_expected: setting.forks_expected,
            breaks_delta_prime: scenario.faults.break_delta_prime,
            relaunches: scenario.faults.relaunch,
            churn: scenario.churn,
            seed: scenario.seed,
            faulty: setting.faulty,
        })
    }

    /// The options of one process. It bootstraps from all who may hold stake.
    pub fn options(&self, actor: usize) -> Options {
        let entropy = random::rng(self.seed, "entropy", actor as u64).random();
        let mut options = Options::new([self.actors[actor].identity.clone()]).with_entropy(entropy);
        options.bootstrap = self
            .actors
            .iter()
            .filter(|actor| actor.staker)
            .map(|actor| actor.identity.id)
            .collect();
        options
    }

    /// In a small world most processes save far more often than real ones, so that crashes fall around saves.
    pub(crate) fn save_interval(&self, actor: usize) -> Option<u64> {
        let rng = &mut random::rng(self.seed, "saves", actor as u64);
        let interval =
            random::pick(rng, [Some(1), Some(256 << 10), Some(1 << 20), Some(4 << 20), None]);
        interval.filter(|_| self.actors.len() <= 24)
    }

    pub(crate) fn is_faulty(&self, id: &ValidatorId) -> bool {
        self.places.get(id).is_some_and(|place| self.actors[*place].faulty)
    }

    /// Whether a recovery or a relaunch may take the log back.
    pub(crate) fn may_go_back(&self) -> bool {
        self.forks_expected || self.relaunches
    }

    pub(crate) fn is_dust(&self, id: &ValidatorId) -> bool {
        self.places.get(id).is_some_and(|place| self.dust.contains(place))
    }

    /// Whether the faulty members of the first committee make a quorum with each half of the correct. The dust does not
    /// count, since it votes on neither side.
    pub(crate) fn can_fork(&self) -> bool {
        let committee = self.first_epoch.committee();
        let correct = committee.members().filter(|(_, id, _)| !self.is_faulty(id));
        let correct: Vec<_> = correct.map(|(.., weight)| weight.0).collect();
        let twins =
            committee.members().filter(|(_, id, _)| self.is_faulty(id) && !self.is_dust(id));
        let faulty: u128 = twins.map(|(.., weight)| weight.0).sum();
        faulty + halves(&correct).1 >= committee.thresholds().quorum().0
    }

    pub(crate) fn name(&self, id: &ValidatorId) -> String {
        self.places
            .get(id)
            .map_or_else(|| format!("{id:.8}"), |place| self.actors[*place].name.clone())
    }

    /// The name of the protocol with this digest.
    pub(crate) fn protocol(&self, digest: &Digest) -> String {
        let known = self.protocols.iter().find(|choice| choice.digest() == *digest);
        known.map_or_else(|| format!("{digest:.8}"), |choice| choice.name().into())
    }

    /// The chain in a line.
    pub fn describe(&self) -> String {
        let (protocol, committee) =
            (self.genesis.params.protocol.name(), self.first_epoch.committee());
        let (size, processes, delta) =
            (committee.size(), self.dust.start, ShortDuration(self.delta()));
        let mut text =
            format!("{protocol}, a committee of {size} among {processes} processes, Δ = {delta}");
        if self.genesis.rules() != ChainRules::V1 {
            text += &format!(", rules {}", self.genesis.rules().version());
        }
        if committee.mapping() != Mapping::Weighted {
            text += &format!(
                ", {} {}",
                committee.id_count(),
                if committee.id_count() == 1 { "id" } else { "ids" }
            );
        }
        let faulty: Vec<_> =
            self.stakes.iter().zip(&self.actors).filter(|(_, actor)| actor.faulty).collect();
        let dust = self.dust_stake.0 as f64;
        let total = self.stakes.iter().map(|stake| stake.0 as f64).sum::<f64>() + dust;
        if !faulty.is_empty() {
            let share = faulty.iter().map(|(stake, _)| stake.0 as f64).sum::<f64>() / total;
            text += &format!(", {} faulty with {:.1}% of the stake", faulty.len(), share * 100.0);
        }
        if !self.dust.is_empty() {
            let percent = dust / total * 100.0;
            text += &format!(", {} dust members with {percent:.4}% of the stake", self.dust.len());
        }
        text
    }

    pub fn delta(&self) -> Duration {
        self.genesis.params.delta
    }
}

/// The first epoch of `genesis`, were it to start with `protocol`.
fn first_epoch(
    genesis: &Genesis<Ledger>,
    protocol: &ProtocolChoice,
) -> Result<EpochCommittee, InputError> {
    let mut genesis = genesis.clone();
    genesis.params.protocol = protocol.clone();
    genesis.first_epoch().map_err(|error| match error {
        GenesisError::Committee(cause @ MapError::TooManyIds { mapping: Mapping::PerUnit, .. }) => {
            InputError::setting("mapping", format!("{cause}; use another, or smaller stakes"))
        }
        other => other.into(),
    })
}

/// The key of the account that an actor's id names.
fn account_key(seed: u64, place: usize) -> SecretKey {
    key(seed, "identity", place)
}

fn key(seed: u64, purpose: &str, index: usize) -> SecretKey {
    SecretKey::from_seed(Hasher::new(purpose).number(seed).number(index as u64).finish().0)
}

/// The most stake that may be faulty. A share up to the resilience is kept strictly under it.
fn allowance(total: Stake, share: f64, resilience: Resilience) -> Stake {
    let (numerator, denominator) = resilience.fraction();
    let millionths = (share * 1e6).round() as u128;
    let asked = total.0 / 1_000_000 * millionths + total.0 % 1_000_000 * millionths / 1_000_000;
    let tolerated =
        Thresholds::new(Weight(total.0), resilience).map_or(0, |thresholds| thresholds.faulty().0);
    let within = share * f64::from(denominator) <= f64::from(numerator);
    Stake(if within { asked.min(tolerated) } else { asked })
}

/// Shares `weights` out between two sides, about evenly. Gives the side of each, and the lighter side's sum.
pub(crate) fn halves(weights: &[u128]) -> (Vec<bool>, u128) {
    let mut order: Vec<_> = (0..weights.len()).collect();
    order.sort_by_key(|place| Reverse(weights[*place]));
    let (mut sides, mut sums) = (vec![false; weights.len()], [0; 2]);
    for place in order {
        sides[place] = sums[1] < sums[0];
        sums[usize::from(sides[place])] += weights[place];
    }
    (sides, sums[0].min(sums[1]))
}

/// Picks faulty validators at random, with at most the `allowed` stake in all. Also returns their stake plus that of
/// the lighter half of the others, which is the weight that they can muster on both sides of a split.
fn pick_faulty(stakes: &[Stake], allowed: Stake, rng: &mut random::Rng) -> (Vec<bool>, u128) {
    let (mut order, mut left) = ((0..stakes.len()).collect::<Vec<_>>(), allowed);
    order.shuffle(rng);
    let (mut faulty, mut correct) = (vec![false; stakes.len()], Vec::new());
    for place in order {
        match left.checked_sub(stakes[place]) {
            Some(rest) => (faulty[place], left) = (true, rest),
            None => correct.push(stakes[place].0),
        }
    }
    (faulty, allowed.0 - left.0 + halves(&correct).1)
}

/// Creates every process: the first validators, then those that take over from them, then the followers, and then
/// the dust.
fn cast(scenario: &Scenario, stakes: &[Stake], allowed: Stake, to_halt: bool) -> Vec<Actor> {
    let size = stakes.len();
    let stakers = match scenario.churn {
        Churn::Drift if size >= 4 => size + SPARES,
        Churn::Replace => {
            let wanted =
                scenario.epochs.map_or(4, |epochs| epochs.get().saturating_add(1).min(8) as usize);
            size * wanted.min(MAX_REPLACEMENTS / size).max(2)
        }
        _ => size,
    };
    let first_dust = stakers + scenario.followers;
    let actor = |place: usize| {
        let id = ValidatorId::of(&account_key(scenario.seed, place).public());
        let listed = scenario.names.get(place).map(|name| short(name));
        let unlisted = || {
            if place < stakers {
                format!("v{}", place + 1)
            } else if place < first_dust {
                format!("f{}", place - stakers + 1)
            } else {
                format!("d{}", place - first_dust + 1)
            }
        };
        let identity = Identity::new(id, key(scenario.seed, "signing key", place));
        let full_name = listed.filter(|name| !name.trim().is_empty()).unwrap_or_else(unlisted);
        Actor {
            name: full_name.chars().take(MAX_NAME_CHARS).collect(),
            full_name,
            identity,
            faulty: place >= first_dust,
            staker: place < stakers,
        }
    };
    let mut actors: Vec<_> = (0..first_dust + scenario.faults.dust).map(actor).collect();

    let mut rng = random::rng(scenario.seed, "faulty validators", 0);
    let groups = if scenario.churn == Churn::Replace { stakers / size } else { 1 };
    for group in actors.chunks_mut(size).take(groups) {
        let picks =
            (0..if to_halt { 32 } else { 1 }).map(|_| pick_faulty(stakes, allowed, &mut rng));
        let (faulty, _) = picks.max_by_key(|(_, strength)| *strength).unwrap_or_default();
        group.iter_mut().zip(faulty).for_each(|(actor, faulty)| actor.faulty = faulty);
    }
    if scenario.churn == Churn::Drift && stakers > size {
        actors[stakers - 1].faulty = actors[..size].iter().any(|actor| actor.faulty);
    }
    actors
}
