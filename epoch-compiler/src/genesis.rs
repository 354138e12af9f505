//! What every process must agree on before the first epoch.

use std::{collections::BTreeMap, num::NonZeroU64, time::Duration};

use certify::{EpochCommittee, Members, Round};
use log_core::{Digest, Hasher};
use quit_enhance::Protocol;
use serde::{Deserialize, Serialize};
use stake::{Distribution, MapError, Mapping, Resilience, Rules, Weight, map_stake};

use crate::{StakeFunction, court::HALTING};

const VERSION: u32 = 1;

/// The digest of a genesis. It is the first epoch's id, and transactions sign it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChainId(pub Digest);

/// Why a genesis cannot be run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GenesisError {
    /// It was written by another version.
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
    /// The registry lacks the protocol.
    #[error("version {version} of the protocol {name:?} is not registered")]
    UnknownProtocol {
        /// Its name.
        name: String,
        /// Its version.
        version: u32,
    },
    /// The protocol cannot run with these parameters.
    #[error("the protocol {name:?} {reason}")]
    Unsuited {
        /// Its name.
        name: String,
        /// What it needs.
        reason: String,
    },
}

/// A protocol with its config.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProtocolChoice {
    pub(crate) name: String,
    pub(crate) version: u32,
    /// Repeated from the protocol's spec, so that committees can be derived without its code.
    pub(crate) max_weight: Weight,
    #[serde(with = "log_core::bytes")]
    pub(crate) config: Vec<u8>,
}

impl ProtocolChoice {
    /// The protocol `P` with this config.
    pub fn of<P: Protocol>(config: &P::Config) -> Result<Self, GenesisError> {
        let config =
            postcard::to_stdvec(config).map_err(|_| GenesisError::Unencodable("config"))?;
        let (name, version, max_weight) =
            (P::SPEC.name.into(), P::SPEC.version, P::SPEC.max_weight);
        Ok(Self { name, version, max_weight, config })
    }

    /// The protocol's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn digest(&self) -> Digest {
        let mut hasher = Hasher::new("protocol");
        hasher.bytes(self.name.as_bytes()).number(self.version.into());
        hasher.bytes(&self.max_weight.0.to_be_bytes()).bytes(&self.config).finish()
    }
}

/// How long members wait in an epoch before they issue FINISH.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EpochLength {
    /// The paper's ℓ + Δ.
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
    /// Tells this chain from others with the same stakes and keys.
    pub name: String,
    /// The inner protocol.
    pub protocol: ProtocolChoice,
    /// Δ: after GST, the longest from one process's step to the step that takes in its packet.
    pub delta: Duration,
    /// ℓ + Δ by default.
    pub epoch_length: EpochLength,
    /// ρ. By default the protocol's own, which it may not exceed.
    pub resilience: Resilience,
    /// `weighted` by default.
    pub mapping: Mapping,
    /// The most permissioned ids in an epoch; 1,024 by default. Under `weighted`, only that many of the
    /// heaviest validators are members.
    pub max_ids: u32,
    /// W: no transaction appears twice within this many entries; 2^20 by default. Each process keeps
    /// about 50 bytes for each.
    pub window: NonZeroU64,
    /// Δ′, for a chain that recovers from forks by itself (EAAC); `None` by default. Even before GST and
    /// across restarts, a certificate with the data behind it must reach every correct process within this.
    /// Epochs then last over 4Δ′, and each process's clock must keep true time through restarts.
    pub eaac: Option<Duration>,
    /// Whether members sign with a fresh key in each epoch and erase the old; not by default.
    pub key_erasure: bool,
}

impl Params {
    /// The defaults, for the protocol `P`.
    pub fn new<P: Protocol>(
        name: &str,
        config: &P::Config,
        delta: Duration,
    ) -> Result<Self, GenesisError> {
        Ok(Self {
            name: name.into(),
            protocol: ProtocolChoice::of::<P>(config)?,
            delta,
            epoch_length: EpochLength::Full,
            resilience: P::SPEC.resilience,
            mapping: Mapping::Weighted,
            eaac: None,
            key_erasure: false,
            max_ids: P::SPEC.max_ids.min(1024),
            window: const { NonZeroU64::new(1 << 20).unwrap() },
        })
    }

    /// The round that is final under EAAC, if the other parameters allow it.
    fn check_eaac(&self, delta_prime: Duration) -> Result<Round, GenesisError> {
        if delta_prime < self.delta {
            Err(GenesisError::Eaac("a Δ′ of at least Δ"))
        } else if matches!(self.epoch_length, EpochLength::Exactly(length) if length <= delta_prime.saturating_mul(HALTING))
        {
            Err(GenesisError::Eaac("epochs longer than 4Δ′"))
        } else if !matches!(self.mapping, Mapping::Weighted | Mapping::PerUnit) {
            Err(GenesisError::Eaac("weights in proportion to stake"))
        } else {
            Ok(Round::Confirm)
        }
    }

    /// The committee that follows from `state`.
    pub(crate) fn members(&self, state: &impl StakeFunction) -> Result<Members, MapError> {
        let mut rules = Rules::new(self.mapping);
        (rules.resilience, rules.max_ids) = (self.resilience, self.max_ids);
        rules.max_weight = self.protocol.max_weight;
        let candidates = state.candidates();
        let stakes = Distribution::new(candidates.iter().map(|c| (c.id, c.stake)))?;
        let staked = candidates.into_iter().filter(|candidate| candidate.stake.0 > 0);
        let mut keys: BTreeMap<_, _> =
            staked.map(|candidate| (candidate.id, candidate.keys)).collect();
        Members::new(map_stake(&stakes, &rules)?, |id| keys.remove(id))
            .map_err(|_| MapError::Malformed)
    }
}

/// The start of a chain: its parameters, and the stake function's first state. Its log is empty.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Genesis<S> {
    version: u32,
    /// The parameters.
    pub params: Params,
    /// Who holds stake at first.
    pub state: S,
}

impl<S: StakeFunction> Genesis<S> {
    /// A genesis. [`first_epoch`](Self::first_epoch) checks it.
    pub fn new(params: Params, state: S) -> Self {
        Self { version: VERSION, params, state }
    }

    /// The digest of all of it.
    pub fn id(&self) -> Result<ChainId, GenesisError> {
        let bytes = postcard::to_stdvec(self).map_err(|_| GenesisError::Unencodable("state"))?;
        Ok(ChainId(Hasher::new("genesis").bytes(&bytes).finish()))
    }

    /// Epoch 1, from which every certificate of the chain can be checked.
    pub fn first_epoch(&self) -> Result<EpochCommittee, GenesisError> {
        if self.version != VERSION {
            return Err(GenesisError::Version(self.version));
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
        Ok(EpochCommittee::first(&self.id()?.0, self.params.members(&self.state)?)
            .with_final_round(round))
    }
}
