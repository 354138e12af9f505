//! What every process must agree on before the first epoch.
//!
//! A [`Genesis`] holds the chain's [`Params`] and the stake function's first state, and names the version of its
//! [`ChainRules`]. Its digest is the [`ChainId`].

mod decode;

use std::{num::NonZeroU64, time::Duration};

use certify::{EpochCommittee, Round, ValidatorId};
use log_core::{Digest, Hasher};
use serde::{Deserialize, Serialize};
use stake::MapError;

use crate::{ChainRules, ProtocolChoice, StakeFunction};
use crate::{chain::shared_key, protocol::Seats, timing::HALTING};

/// The digest of a genesis. It is the first epoch's id, and transactions sign it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChainId(pub Digest);

/// Why a genesis cannot be run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GenesisError {
    /// The genesis has an unknown format version.
    #[error("genesis format version {0} is unknown")]
    Version(u32),
    /// Δ or the epoch length is zero.
    #[error("{0} must be longer than zero")]
    Zero(&'static str),
    /// The parameters do not allow recovery from forks.
    #[error("EAAC needs {0}")]
    Eaac(&'static str),
    /// The stakes make no committee.
    #[error("there is no first committee: {0}")]
    Committee(#[from] MapError),
    /// The state or the protocol's config cannot be encoded with postcard.
    #[error("the {0} cannot be encoded")]
    Unencodable(&'static str),
    /// The first protocol is not registered, or does not accept its config or rules.
    #[error(transparent)]
    Protocol(#[from] crate::ProtocolError),
    /// The `rules` field is missing from a version 2 genesis, or is present in another.
    #[error("a genesis of version {0} needs rules of that version")]
    RulesDiffer(u32),
    /// The least share of stake for a seat is out of range.
    #[error("the least share for a seat must be from 1 to 1,000,000 millionths of the stake")]
    LeastSeat,
    /// Under version 2, two validators have the same signing key.
    #[error("validator {0} has the signing key of another validator")]
    SharedKey(ValidatorId),
}

/// How long members wait in an epoch before they issue FINISH.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EpochLength {
    /// The paper's ℓ + Δ: the bound on the time to finalize a transaction, plus the bound on a packet's delay.
    Full,
    /// This long, or ℓ + Δ if that is longer.
    AtLeast(Duration),
    /// This long. If that is under ℓ + Δ the log stays consistent, but faulty leaders can keep a
    /// transaction out for longer than 2Δ + 2ℓ, and each process warns of it.
    Exactly(Duration),
}

/// A chain's parameters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Params {
    /// A name that distinguishes this chain from others with the same stakes and keys.
    pub name: String,
    /// The first inner protocol.
    pub protocol: ProtocolChoice,
    /// Δ, the bound on delay after the global stabilization time (GST). It runs from the step that sends a packet to
    /// the step that takes it in.
    pub delta: Duration,
    /// How long an epoch lasts; [`EpochLength::Full`] by default.
    pub epoch_length: EpochLength,
    /// W: no transaction appears twice within this many entries; 2^20 by default. Each process keeps about 50 bytes in
    /// memory for each of those entries.
    pub window: NonZeroU64,
    /// Setting this turns on EAAC ("expensive to attack in the absence of collapse"), in which the chain recovers from
    /// forks by itself; `None` by default. The value is Δ′: even before GST and across reboots, a certificate and the
    /// data behind it must reach every correct process within this time. Epochs then last over 4Δ′, and each process's
    /// clock must keep true time through reboots.
    pub eaac: Option<Duration>,
    /// Whether members sign with a fresh key in each epoch and erase the old; not by default.
    pub key_erasure: bool,
}

impl Params {
    /// The defaults, for a chain with this name that starts with `protocol`.
    pub fn new(name: &str, protocol: ProtocolChoice, delta: Duration) -> Self {
        Self {
            name: name.into(),
            protocol,
            delta,
            epoch_length: EpochLength::Full,
            eaac: None,
            key_erasure: false,
            window: const { NonZeroU64::new(1 << 20).unwrap() },
        }
    }

    /// Checks that the other parameters allow EAAC with this Δ′, and returns the signature round that is then final.
    fn check_eaac(&self, delta_prime: Duration) -> Result<Round, GenesisError> {
        if delta_prime < self.delta {
            Err(GenesisError::Eaac("a Δ′ of at least Δ"))
        } else if matches!(self.epoch_length, EpochLength::Exactly(length) if length <= delta_prime.saturating_mul(HALTING))
        {
            Err(GenesisError::Eaac("epochs longer than 4Δ′"))
        } else if !self.protocol.is_proportional() {
            Err(GenesisError::Eaac("weights in proportion to stake, which tickets are not"))
        } else {
            Ok(Round::Confirm)
        }
    }
}

/// The start of a chain: its parameters, and the stake function's first state. Its log is empty.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Genesis<S> {
    version: u32,
    /// The parameters.
    pub params: Params,
    /// Who holds stake at first.
    pub state: S,
    #[serde(skip_serializing_if = "ChainRules::is_v1")]
    rules: ChainRules,
}

impl<S: StakeFunction> Genesis<S> {
    /// Makes a version 1 genesis without checking it. [`first_epoch`](Self::first_epoch) does the checks.
    pub fn new(params: Params, state: S) -> Self {
        Self { version: 1, params, state, rules: ChainRules::V1 }
    }

    /// The same genesis under other rules, which is another chain. Give a new chain [`ChainRules::V2`].
    #[must_use]
    pub fn with_rules(self, rules: ChainRules) -> Self {
        Self { version: rules.version(), rules, ..self }
    }

    /// The rules that the chain starts with.
    pub fn rules(&self) -> ChainRules {
        self.rules
    }

    /// The chain's id, which is the digest of the whole genesis.
    pub fn id(&self) -> Result<ChainId, GenesisError> {
        let bytes = postcard::to_stdvec(self).map_err(|_| GenesisError::Unencodable("state"))?;
        Ok(ChainId(Hasher::new("genesis").bytes(&bytes).finish()))
    }

    /// Checks the genesis, and returns the committee of epoch 1. Every certificate of the chain can be verified from
    /// it.
    pub fn first_epoch(&self) -> Result<EpochCommittee, GenesisError> {
        if !(1..=2).contains(&self.version) {
            return Err(GenesisError::Version(self.version));
        }
        if self.rules.version() != self.version {
            return Err(GenesisError::RulesDiffer(self.version));
        }
        if self.params.delta.is_zero() {
            return Err(GenesisError::Zero("Δ"));
        }
        if self.params.epoch_length == EpochLength::Exactly(Duration::ZERO) {
            return Err(GenesisError::Zero("the epoch length"));
        }
        let round = self
            .params
            .eaac
            .map_or(Ok(Round::Vote), |delta_prime| self.params.check_eaac(delta_prime))?;
        self.rules.check(&self.params)?;
        let members = self.first_seats()?.members;
        Ok(EpochCommittee::first(&self.id()?.0, members, round))
    }

    pub(crate) fn first_seats(&self) -> Result<Seats, GenesisError> {
        let candidates = self.state.candidates();
        if !self.rules.is_v1()
            && let Some(validator) = shared_key(&candidates)
        {
            return Err(GenesisError::SharedKey(validator));
        }
        Ok(Seats::assign(&candidates, &self.params.protocol, self.rules)?)
    }
}
