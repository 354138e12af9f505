//! The validator's errors: an [`Error`] stops it or keeps it from opening, and a [`Refusal`] turns down one
//! transaction.

use certify::{EpochId, Sequence, ValidatorId};
use log_core::{Batch, Position};

use crate::{GenesisError, Key, StoreError};

/// Why a validator cannot open, or cannot go on. No peer or client can cause any of these while
/// faulty weight is under its bound.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The genesis cannot be run.
    #[error(transparent)]
    Genesis(#[from] GenesisError),
    /// No identity was given, or one was given twice.
    #[error("a process needs at least one identity, and each only once")]
    Identities,
    /// An identifier is listed in [`Options::stored`](crate::Options::stored), but the store has no key for it.
    #[error("the store holds no signing key for {0}")]
    NoKey(ValidatorId),
    /// The chain erases keys, and [`Options::with_entropy`](crate::Options::with_entropy) was not called.
    #[error("this chain erases keys, so the options need entropy for new ones")]
    NoEntropy,
    /// The store failed. Fix the cause and open the validator again. Nothing that it has reported is lost.
    #[error("the store failed: {0}")]
    Store(#[from] StoreError),
    /// The store was written under another genesis.
    #[error("the store belongs to another chain")]
    OtherChain,
    /// A record has a format that this version does not know. Use the version that wrote it.
    #[error("{key} has format version {version}, which this version cannot read")]
    Version {
        /// The record.
        key: Key,
        /// The record's format version.
        version: u8,
    },
    /// A record that was durable is missing or altered.
    #[error("{0} is missing or damaged")]
    Damaged(Key),
    /// What was asked for lies before this checkpoint, where the stored log begins. Ask a process that keeps more.
    #[error("the log is kept only from checkpoint {0} on")]
    Pruned(Sequence),
    /// A quorum certified another stake state or committee than this process derives from the same
    /// log. Its stake function differs from theirs, or is not deterministic.
    #[error("checkpoint {0} closes its epoch differently than this process's stake function does")]
    Diverged(Sequence),
    /// The stake function's state cannot be encoded with postcard.
    #[error("the stake function's state cannot be encoded")]
    Unencodable,
    /// An earlier step failed, or was not synced. Open the validator again.
    #[error("the validator stopped, since an earlier step failed or was not synced")]
    Stopped,
    /// A relaunch in [`Options::relaunches`](crate::Options::relaunches) does not follow from this log, which has gone
    /// past its checkpoint or is on another branch. Relaunch this process at that checkpoint, or start it on an empty
    /// store with its signer's record.
    #[error("this log does not lead to relaunch {} at checkpoint {sequence}", id.0)]
    OffRelaunch {
        /// The relaunch.
        id: EpochId,
        /// Its checkpoint.
        sequence: Sequence,
    },
    /// A relaunch changes to rules that this version does not know.
    #[error("relaunch {} has rules that this version does not know", .0.0)]
    UnknownRules(EpochId),
}

/// Why a transaction was not taken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// Too much is pending. Try again once something is final.
    #[error("the pool is full")]
    Full,
    /// The transaction is too large for a batch.
    #[error("a transaction may have at most {} bytes", Batch::MAX_PAYLOAD)]
    TooLarge,
    /// The transaction fails the stake function's stateless check.
    #[error("the transaction is invalid: {0}")]
    Invalid(String),
    /// The transaction is in the log already, at this position.
    #[error("the transaction is final already, at position {0}")]
    Final(Position),
}
