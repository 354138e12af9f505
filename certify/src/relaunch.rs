//! A new start that the operators of a stopped chain have agreed on among themselves.
//!
//! No committee signs a [`Relaunch`], so nothing can verify one. Each operator derives it from the same certified
//! checkpoint, and they compare its [id](Relaunch::id). Everyone else must be told that id by someone whom they trust.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use log_core::{Digest, Hasher, Head};
use serde::{Deserialize, Serialize};

use crate::{Epoch, EpochCommittee, EpochId, PublicKey, Sequence, Succession, ValidatorId};

/// The end of an epoch at a checkpoint that does not close it, and the epoch that the chain goes on with. It also
/// settles every fork of an earlier epoch: a proof of one can still slash, but halts nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Relaunch {
    /// The epoch that the chain was in after the checkpoint.
    pub ended: Epoch,
    /// The id of that epoch.
    pub ended_id: EpochId,
    /// The last checkpoint that stays final.
    pub sequence: Sequence,
    /// The log at that checkpoint.
    pub head: Head,
    /// A digest of the ended epoch's checkpoints up to that one. A light client need not check it.
    pub trail: Digest,
    /// The forked epochs that the log up to that checkpoint has been restarted from, oldest first.
    pub recoveries: Vec<Epoch>,
    /// The epoch that opens. The numbers between `ended` and this one are skipped.
    pub epoch: Epoch,
    /// The validators that get no seat from now on, including those that an earlier relaunch has excluded.
    pub excluded: BTreeSet<ValidatorId>,
    /// The signing keys that replace those in the log, for validators that have erased them since the checkpoint.
    pub keys: BTreeMap<ValidatorId, PublicKey>,
    /// The chain's rules from now on, encoded. A light client need not decode them.
    #[serde(with = "log_core::bytes")]
    pub rules: Vec<u8>,
    /// What governs the epoch that opens.
    pub succession: Succession,
}

impl Relaunch {
    /// A digest of every field. It is also the id of the epoch that opens, so each later signature covers it.
    pub fn id(&self) -> EpochId {
        let mut hasher = Hasher::new("relaunch 1");
        hasher.number(self.ended.0).digest(&self.ended_id.0);
        hasher.number(self.sequence.0).number(self.head.len).digest(&self.head.root);
        hasher.digest(&self.trail).number(self.recoveries.len() as u64);
        for forked in &self.recoveries {
            hasher.number(forked.0);
        }
        hasher.number(self.epoch.0).number(self.excluded.len() as u64);
        for id in &self.excluded {
            hasher.bytes(&id.0);
        }
        hasher.number(self.keys.len() as u64);
        for (id, key) in &self.keys {
            hasher.bytes(&id.0).bytes(key.as_bytes());
        }
        EpochId(hasher.bytes(&self.rules).digest(&self.succession.digest()).finish())
    }

    /// The epoch that this relaunch opens. `None` unless it ends `ended` and skips at least one number, which a
    /// discarded branch may have used.
    pub fn opens(&self, ended: &EpochCommittee) -> Option<EpochCommittee> {
        let ends = (ended.number(), ended.id()) == (self.ended, self.ended_id);
        (ends && self.epoch > self.ended.next())
            .then(|| ended.sibling(self.epoch, self.id(), self.succession.members.clone()))
    }
}
