//! The description of a run: its validators, protocol, workload and timing. It comes from flags, a file or a chaos
//! seed, and `world` turns it into a chain.

use std::{fmt, num::NonZeroU64, str::FromStr, time::Duration};

use epoch_compiler::ChainRules;
use log_core::Batch;
use serde::{Deserialize, Deserializer, Serialize, de::Error};
use stake::{Mapping, Stake};

use crate::world::client::HEADER;
use crate::{Faults, InputError};

/// The most validators. Each costs a thread, and each pair a stream.
pub(crate) const MAX_VALIDATORS: usize = 1000;
/// The longest of any duration. Sums of these cannot overflow.
const LONGEST: Duration = Duration::from_secs(366 * 86_400);

/// A chain and its workload. Whatever is `None` or empty gets a default that suits the rest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Scenario {
    /// The version of the file format.
    pub(crate) version: u32,
    /// It fixes the keys, the churn, and in the simulator everything else.
    pub seed: u64,
    /// The version of the chain's [rules](ChainRules): 1 or 2.
    #[serde(skip_serializing_if = "is_first_version")]
    pub rules: u32,
    /// A name in the [`Catalog`](crate::Catalog).
    pub protocol: Option<String>,
    /// Another, for which every validator votes in the first epoch.
    pub switch_to: Option<String>,
    /// This many validators with equal stakes, in place of `stakes`. With neither, seven uneven ones.
    pub validators: Option<usize>,
    /// The stake of each first validator.
    #[serde(skip_serializing_if = "Vec::is_empty", deserialize_with = "stakes")]
    pub stakes: Vec<Stake>,
    /// Their names, for display.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub names: Vec<String>,
    /// How stake becomes permissioned ids. By default `weighted`; for a protocol of unit weights `tickets`,
    /// or under EAAC `per-unit`.
    pub mapping: Option<Mapping>,
    /// How stake moves.
    pub churn: Churn,
    /// Processes that never hold stake.
    pub followers: usize,
    /// The load stops when this many epochs have closed.
    pub epochs: Option<NonZeroU64>,
    /// The load stops after this long.
    #[serde(with = "humantime_serde")]
    pub duration: Option<Duration>,
    /// Client transactions a second, over all processes.
    pub rate: Option<Rate>,
    /// The bytes in each.
    pub tx_size: usize,
    /// Δ.
    #[serde(with = "humantime_serde")]
    pub delta: Option<Duration>,
    /// How long members wait before they issue FINISH.
    pub epoch_length: Option<EpochLength>,
    /// W, the reach of the duplicate filter.
    pub window: Option<NonZeroU64>,
    /// Whether the chain confirms, and recovers from forks.
    pub eaac: bool,
    /// Δ′, if it does.
    #[serde(with = "humantime_serde")]
    pub delta_prime: Option<Duration>,
    /// Whether members sign with a fresh key in each epoch, and erase the old.
    pub key_erasure: bool,
    /// For the simulator only.
    pub faults: Faults,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            version: crate::scenario_file::VERSION,
            seed: 0,
            rules: 1,
            protocol: None,
            switch_to: None,
            validators: None,
            stakes: Vec::new(),
            names: Vec::new(),
            mapping: None,
            churn: Churn::Drift,
            followers: 0,
            epochs: None,
            duration: None,
            rate: None,
            tx_size: 128,
            delta: None,
            epoch_length: None,
            window: None,
            eaac: false,
            delta_prime: None,
            key_erasure: false,
            faults: Faults::default(),
        }
    }
}

impl Scenario {
    /// Δ′ if the chain recovers from forks, given the driver's default.
    #[doc(hidden)]
    pub fn eaac(&self, default: Duration) -> Option<Duration> {
        self.eaac.then(|| self.delta_prime.unwrap_or(default))
    }

    pub(crate) fn chain_rules(&self) -> Result<ChainRules, InputError> {
        self.rules.to_string().parse().map_err(|cause| InputError::setting("rules", cause))
    }

    #[doc(hidden)]
    pub fn check(&self) -> Result<(), InputError> {
        self.chain_rules()?;
        let refuse = |flag, reason: String| Err(InputError::setting(flag, reason));
        if self.validators.is_some_and(|count| !(1..=MAX_VALIDATORS).contains(&count)) {
            return refuse("validators", format!("must be from 1 to {MAX_VALIDATORS}"));
        }
        if self.validators.is_some() && !self.stakes.is_empty() {
            return refuse("validators", "cannot be used with a list of stakes".into());
        }
        if self.delta_prime.is_some() && !self.eaac {
            return refuse("delta-prime", "needs --eaac".into());
        }
        if self.faults.break_delta_prime && !(self.eaac && self.faults.is_fork_attack()) {
            return refuse("break-delta-prime", "needs --eaac and --attack fork".into());
        }
        let halts = self.faults.attack.is_none() || (self.faults.is_fork_attack() && !self.eaac);
        if self.faults.relaunch && !halts {
            return refuse("relaunch", "needs no --attack, or --attack fork without --eaac".into());
        }
        if self.faults.relaunch && self.churn == Churn::Replace {
            let reason = "cannot be used with --churn replace, where each committee has new faulty";
            return refuse("relaunch", reason.into());
        }
        if self.stakes.len() > MAX_VALIDATORS {
            let reason = format!(
                "{} validators are over the limit of {MAX_VALIDATORS}; use --top",
                self.stakes.len()
            );
            return refuse("stake", reason);
        }
        if self.stakes.contains(&Stake(0)) {
            return refuse("stake", "every validator needs some stake".into());
        }
        if self.followers > MAX_VALIDATORS {
            return refuse("followers", format!("must be at most {MAX_VALIDATORS}"));
        }
        if !(HEADER..=Batch::MAX_PAYLOAD).contains(&self.tx_size) {
            return refuse(
                "tx-size",
                format!("must be from {HEADER} to {} bytes", Batch::MAX_PAYLOAD),
            );
        }
        if self.epochs.is_some() && self.duration.is_some() {
            return refuse("epochs", "cannot be used with --duration".into());
        }
        self.faults.check()?;
        check_duration("duration", self.duration)?;
        check_duration("delta", self.delta)?;
        check_duration("delta-prime", self.delta_prime)?;
        match self.epoch_length {
            Some(EpochLength::Exactly(length)) => check_duration("epoch-length", Some(length)),
            _ => Ok(()),
        }
    }
}

fn is_first_version(rules: &u32) -> bool {
    *rules == 1
}

pub(crate) fn check_duration(
    flag: &'static str,
    duration: Option<Duration>,
) -> Result<(), InputError> {
    let sound =
        duration.is_none_or(|duration| (Duration::from_micros(1)..=LONGEST).contains(&duration));
    sound
        .then_some(())
        .ok_or_else(|| InputError::setting(flag, "must be from a microsecond to a year"))
}

/// How stake moves from one epoch to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Churn {
    /// It stays where it is.
    None,
    /// Some moves between validators, and the smallest makes way for a newcomer.
    Drift,
    /// Each committee is disjoint from the last.
    Replace,
}

/// How fast clients submit. It is written as a number, or `max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Word", into = "Word")]
#[non_exhaustive]
pub enum Rate {
    /// This many transactions a second.
    PerSecond(u32),
    /// As many as the pools take.
    Max,
}

/// How long members wait before they issue FINISH. It is written as a duration, or `full`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Word", into = "Word")]
#[non_exhaustive]
pub enum EpochLength {
    /// The paper's ℓ + Δ.
    Full,
    /// This long, even if that gives up the liveness bound.
    Exactly(Duration),
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = || text.parse().map(Self::PerSecond);
        if text == "max" {
            Ok(Self::Max)
        } else {
            number().map_err(|_| "expected a whole number, or max".into())
        }
    }
}

impl FromStr for EpochLength {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let duration = || humantime::parse_duration(text).map(Self::Exactly);
        if text == "full" {
            Ok(Self::Full)
        } else {
            duration().map_err(|cause| format!("expected a duration, or full: {cause}"))
        }
    }
}

/// Stakes as numbers, or as strings where they are too large for that.
fn stakes<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Stake>, D::Error> {
    let parse = |word: Word| {
        word.to_string().parse().map_err(|_| D::Error::custom(format!("{word} is no stake")))
    };
    Vec::<Word>::deserialize(input)?.into_iter().map(|word| parse(word).map(Stake)).collect()
}

/// A setting as a file holds it.
#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a whole number or a word")]
enum Word {
    Number(u64),
    Text(String),
}

impl fmt::Display for Word {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl TryFrom<Word> for Rate {
    type Error = String;

    fn try_from(word: Word) -> Result<Self, String> {
        word.to_string().parse()
    }
}

impl TryFrom<Word> for EpochLength {
    type Error = String;

    fn try_from(word: Word) -> Result<Self, String> {
        word.to_string().parse()
    }
}

impl From<Rate> for Word {
    fn from(rate: Rate) -> Self {
        if let Rate::PerSecond(number) = rate {
            Self::Number(number.into())
        } else {
            Self::Text("max".into())
        }
    }
}

impl From<EpochLength> for Word {
    fn from(length: EpochLength) -> Self {
        Self::Text(match length {
            EpochLength::Full => "full".into(),
            EpochLength::Exactly(length) => humantime::format_duration(length).to_string(),
        })
    }
}
