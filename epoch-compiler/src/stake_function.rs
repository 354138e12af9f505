//! The stake function, which is the paper's S(L, id): how much stake each identifier holds after a log L.
//!
//! This is where an application plugs in. The chain applies each final transaction to it, and asks it for the
//! candidates for the next committee whenever an epoch closes.

use certify::{Epoch, MemberKeys, ValidatorId};
use serde::{Serialize, de::DeserializeOwned};
use stake::Stake;

use crate::{ChainId, ProtocolChoice};

/// The rules that say who holds stake after a log, as a state to which each transaction is applied in order.
/// [`Ledger`](crate::ledger::Ledger) is one implementation. Implement this trait to have other rules.
///
/// Every method must be deterministic and must not panic, and equal states must encode to equal
/// bytes (use ordered maps): the closing of each epoch certifies a digest of the encoding. The state
/// is cloned and encoded once an epoch. A new process refuses a snapshot whose state nests more than 511 levels deep,
/// or takes more memory than 1 MiB plus 256 times its encoding.
pub trait StakeFunction: Clone + Serialize + DeserializeOwned + Send + 'static {
    /// Why a transaction can never be valid.
    type Invalid: std::error::Error;

    /// Whether the encoding holds all that later calls depend on at any point of an epoch, and not only at its start. It does
    /// if no field is skipped. If so, the state is also saved from time to time in mid-epoch, and a reboot goes on from there.
    /// Otherwise a reboot applies all of the epoch's transactions again.
    const CAN_SAVE_IN_MID_EPOCH: bool = false;

    /// The check that needs no state, such as of a signature. A transaction that fails it is refused
    /// to clients and left out of the log.
    fn check(chain: &ChainId, transaction: &[u8]) -> Result<(), Self::Invalid>;

    /// The result of [`check`](Self::check) for each transaction, in order. The chain checks transactions through this
    /// method, so override it if many can be checked faster together, as with [`certify::batch`]. Each result must be the
    /// one that `check` gives, whatever the other transactions are.
    fn check_all(chain: &ChainId, transactions: &[&[u8]]) -> Vec<Result<(), Self::Invalid>> {
        transactions.iter().map(|transaction| Self::check(chain, transaction)).collect()
    }

    /// Applies the next transaction, which has passed [`check`](Self::check). A faulty leader can repeat a transaction
    /// that is older than the [window](crate::Params::window), so a repeat must be harmless.
    fn apply(&mut self, transaction: &[u8]);

    /// Punishes a validator that is proven to have signed conflicting checkpoints in the epoch `offence`. It is called
    /// once for each validator and offence, just before the close of the epoch whose log holds the evidence.
    fn slash(&mut self, validator: &ValidatorId, offence: Epoch);

    /// For how many epochs evidence is accepted. Evidence of an offence in epoch `e` can enter the log until epoch `e +
    /// evidence_epochs()` closes, so an offender's stake must stay slashable until then. The value must never change,
    /// and more than 64 counts as 64.
    fn evidence_epochs(&self) -> u32;

    /// Called after the last transaction of `epoch`. After a recovery it is called for the epoch after the
    /// forked one, on the state in which the forked one opened. At a relaunch it is called once, for the last of the epochs
    /// that are skipped.
    fn close_epoch(&mut self, epoch: Epoch);

    /// Who may validate next, in any order. If they make no committee, the last one stays.
    fn candidates(&self) -> Vec<Candidate>;
}

/// [`StakeFunction::check_all`], with one result for each transaction even if that method miscounts.
pub(crate) fn check_all<S: StakeFunction>(
    chain: &ChainId,
    transactions: &[&[u8]],
) -> Vec<Result<(), S::Invalid>> {
    let results = S::check_all(chain, transactions);
    if results.len() == transactions.len() {
        return results;
    }
    transactions.iter().map(|transaction| S::check(chain, transaction)).collect()
}

/// A validator that may sit on a committee.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Candidate {
    /// Its stable id.
    pub id: ValidatorId,
    /// Its stake. A candidate with no stake is left out of the committee.
    pub stake: Stake,
    /// Its keys.
    pub keys: MemberKeys,
    /// The protocol that it votes for. The next epoch runs a protocol if its voters are a quorum of the next committee,
    /// under both the current protocol's rules and the new one's.
    pub vote: Option<ProtocolChoice>,
}

impl Candidate {
    /// A candidate with no vote.
    pub fn new(id: ValidatorId, stake: Stake, keys: MemberKeys) -> Self {
        Self { id, stake, keys, vote: None }
    }
}
