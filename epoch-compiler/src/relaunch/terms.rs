//! What the operators choose for a relaunch, and why it can be refused.

use std::collections::{BTreeMap, BTreeSet};

use certify::{Epoch, PublicKey, Sequence, ValidatorId};

use crate::{ChainRules, Error, GenesisError};

/// What the operators agree on. They get the same relaunch if they give the same terms at the same checkpoint.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RelaunchTerms {
    /// The last checkpoint that stays final. By default it is the last that this process has.
    pub at: Option<Sequence>,
    /// Validators that never get a seat again. Their stake is not burnt, and its owners can unbond it.
    pub without: BTreeSet<ValidatorId>,
    /// The rules from now on. By default they stay as they are.
    pub rules: Option<ChainRules>,
    /// The number of the new epoch. By default it is two above that of the checkpoint, or above every epoch that this
    /// process has been in, whichever is higher. If that gives operators different numbers, all must choose the highest.
    pub epoch: Option<Epoch>,
    /// Under key erasure, the key of each validator that was refused with [`RelaunchError::KeyErased`].
    pub keys: BTreeMap<ValidatorId, PublicKey>,
}

/// Why a process cannot be relaunched on some terms. Unless the store has failed, nothing has been written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RelaunchError {
    /// The store or the genesis cannot be used.
    #[error(transparent)]
    Local(#[from] Error),
    /// The store is empty. Let the process catch up first, or [tell it](crate::Options::relaunches) of the relaunch
    /// that others have derived.
    #[error("there is no log to relaunch from")]
    NoLog,
    /// The checkpoint is past the end of this log.
    #[error("the log ends at checkpoint {last}, before checkpoint {at}")]
    NotReached {
        /// The checkpoint that was asked for.
        at: Sequence,
        /// The last one that this process has.
        last: Sequence,
    },
    /// The state at this checkpoint cannot be rebuilt, because the process has pruned or has joined later.
    #[error("the log is not kept far enough back to rebuild the state at checkpoint {0}")]
    NotKept(Sequence),
    /// The validator to exclude is neither a member nor a candidate at the checkpoint.
    #[error("{0} is no validator at that checkpoint")]
    UnknownValidator(ValidatorId),
    /// Nobody would be left to make a committee.
    #[error("no validator with stake is left")]
    NobodyLeft,
    /// The chain's parameters do not allow these rules.
    #[error("the chain cannot take these rules: {0}")]
    Rules(GenesisError),
    /// The rules are of an earlier version than the chain has.
    #[error("a chain cannot go back to an earlier version of the rules")]
    EarlierRules,
    /// The epoch's number is too low or too high.
    #[error("the new epoch must be from {least} to {most}, to be above all that was signed here")]
    Epoch {
        /// The lowest number that this process allows.
        least: Epoch,
        /// The highest.
        most: Epoch,
    },
    /// Keys were given, but the chain does not erase keys.
    #[error("keys can be replaced only on a chain that erases keys")]
    NoErasure,
    /// This process has erased the key that the new committee, or a later one, would list for it. Every operator must add this id and
    /// key to [`RelaunchTerms::keys`].
    #[error("validator {id} no longer has the signing key that it had at that checkpoint")]
    KeyErased {
        /// The validator.
        id: ValidatorId,
        /// The latest key that it has made.
        key: Box<PublicKey>,
    },
    /// The relaunch would [drop](crate::Dropped) something, and [`discard`](crate::RelaunchPlan::discard) was not called.
    #[error("the relaunch would drop {0}")]
    WouldDrop(String),
}
