//! What every process must agree on before the first epoch.

use std::{num::NonZeroU64, time::Duration};

use certify::{EpochCommittee, Round};
use log_core::{Digest, Hasher};
use serde::{Deserialize, Serialize};
use stake::MapError;

use crate::{ProtocolChoice, StakeFunction, timing::HALTING};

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
    /// The first protocol cannot run as it is chosen.
    #[error(transparent)]
    Protocol(#[from] crate::ProtocolError),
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
    /// The first inner protocol.
    pub protocol: ProtocolChoice,
    /// Δ: after GST, the longest from one process's step to the step that takes in its packet.
    pub delta: Duration,
    /// ℓ + Δ by default.
    pub epoch_length: EpochLength,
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

    /// The round that is final under EAAC, if the other parameters allow it.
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
        let members = self.params.protocol.members(&self.state.candidates())?;
        Ok(EpochCommittee::first(&self.id()?.0, members, round))
    }
}
