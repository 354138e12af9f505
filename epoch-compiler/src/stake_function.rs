//! The paper's S(L, id).

use certify::{Epoch, MemberKeys, ValidatorId};
use serde::{Serialize, de::DeserializeOwned};
use stake::Stake;

use crate::{ChainId, ProtocolChoice};

/// Who holds stake after a log: a fold over its transactions. [`Ledger`](crate::ledger::Ledger) is
/// one; implement this to have other rules.
///
/// Every method must be deterministic and must not panic, and equal states must encode to equal
/// bytes (use ordered maps): the closing of each epoch certifies a digest of the encoding. The state
/// is cloned and encoded once an epoch.
pub trait StakeFunction: Clone + Serialize + DeserializeOwned + Send + 'static {
    /// Why a transaction can never be valid.
    type Invalid: std::error::Error;

    /// The check that needs no state, such as of a signature. A transaction that fails it is refused
    /// to clients and left out of the log.
    fn check(chain: &ChainId, transaction: &[u8]) -> Result<(), Self::Invalid>;

    /// Folds in the next transaction, which has passed [`check`](Self::check). A faulty leader can
    /// repeat one from beyond the duplicate window, so a repeat must be harmless.
    fn apply(&mut self, transaction: &[u8]);

    /// Punishes a validator that is proven to have signed conflicting checkpoints in the epoch `offence`.
    /// It is called once for each validator and offence, just before the epoch of the evidence closes.
    fn slash(&mut self, validator: &ValidatorId, offence: Epoch);

    /// Evidence of an offence in epoch `e` is taken until epoch `e` plus this closes, so an offender's stake
    /// must stay within reach until then. It must not change, and more than 64 counts as 64.
    fn evidence_epochs(&self) -> u32;

    /// Called after the last transaction of `epoch`. After a recovery it is called for the epoch after the
    /// forked one, on the state in which the forked one opened.
    fn close_epoch(&mut self, epoch: Epoch);

    /// Who may validate next, in any order. If they make no committee, the last one stays.
    fn candidates(&self) -> Vec<Candidate>;
}

/// A validator that may sit on a committee.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Candidate {
    /// Its stable id.
    pub id: ValidatorId,
    /// Its stake. With none it is left out.
    pub stake: Stake,
    /// Its keys.
    pub keys: MemberKeys,
    /// The protocol that it wants. Once a quorum of the next committee wants the same one, by the old
    /// rules and by the new, the next epoch runs it.
    pub vote: Option<ProtocolChoice>,
}

impl Candidate {
    /// A candidate with no vote.
    pub fn new(id: ValidatorId, stake: Stake, keys: MemberKeys) -> Self {
        Self { id, stake, keys, vote: None }
    }
}
