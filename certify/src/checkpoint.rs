//! What validators sign about the log.
//!
//! A member signs a [`Checkpoint`] for each decision of the inner protocol, which makes a [`Vote`]. A quorum of votes
//! is a [`Certificate`](crate::Certificate).

use alloc::vec::Vec;
use core::fmt;

use log_core::{Digest, Head};
use serde::{Deserialize, Serialize};

use crate::{Epoch, EpochCommittee, EpochId, Purpose, SecretKey, Signature, quorum::Statement};

/// The number of a checkpoint, counted through all epochs. The first is 1; 0 is the genesis.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Sequence(pub u64);

impl Sequence {
    /// The number after this one.
    pub fn next(self) -> Self {
        self.plus(1)
    }

    /// The number `steps` after this one.
    pub fn plus(self, steps: u64) -> Self {
        Self(self.0.saturating_add(steps))
    }
}

impl fmt::Display for Sequence {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The rounds in which a checkpoint is signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Round {
    /// A member signs what it has decided.
    Vote,
    /// On a chain that recovers from forks, a member signs the checkpoint again once it has seen a quorum of votes for
    /// it.
    Confirm,
}

/// The log after one decision of the inner protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The epoch whose members sign it.
    pub epoch: Epoch,
    /// The checkpoint's number.
    pub sequence: Sequence,
    /// The log's length and root.
    pub head: Head,
    /// The digest of the [`Succession`](crate::Succession) if this checkpoint closes the epoch, and otherwise `None`.
    pub closing: Option<Digest>,
}

impl Checkpoint {
    /// The paper's `completed`: whether this log is the last of its epoch.
    pub fn completed(&self) -> bool {
        self.closing.is_some()
    }

    /// The bytes that a member signs in `round`. After the [common prefix](EpochCommittee::signed_bytes) come the
    /// epoch, sequence and length in eight big-endian bytes each, the root, and any closing digest.
    pub fn signed_bytes(&self, round: Round, epoch: &EpochCommittee) -> Vec<u8> {
        self.statement(round, epoch).signed_bytes(&())
    }

    pub(crate) fn statement(&self, round: Round, epoch: &EpochCommittee) -> CheckpointStatement {
        CheckpointStatement { checkpoint: *self, round, epoch: epoch.id() }
    }

    /// Signs this checkpoint in `round`. A correct validator never signs two inconsistent ones.
    pub fn sign(&self, round: Round, epoch: &EpochCommittee, key: &SecretKey) -> Vote {
        Vote { checkpoint: *self, signature: key.sign(&self.signed_bytes(round, epoch)) }
    }
}

/// A checkpoint, with all else that a signature on it covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CheckpointStatement {
    pub checkpoint: Checkpoint,
    round: Round,
    epoch: EpochId,
}

impl Statement for CheckpointStatement {
    type Slot = (EpochId, Sequence);
    type Detail = ();

    fn slot(&self) -> Self::Slot {
        (self.epoch, self.checkpoint.sequence)
    }

    fn signed_bytes(&self, (): &()) -> Vec<u8> {
        let Checkpoint { epoch, sequence, head, closing } = &self.checkpoint;
        let purpose = if self.round == Round::Vote { Purpose::Vote } else { Purpose::Confirm };
        let numbers = [epoch.0, sequence.0, head.len].map(u64::to_be_bytes);
        let closing = closing.as_ref().map_or(&[][..], Digest::as_ref);
        self.epoch.signed_bytes(purpose, &[numbers.as_flattened(), &head.root.0, closing])
    }
}

/// One member's signature on a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    /// The checkpoint that is signed.
    pub checkpoint: Checkpoint,
    /// The member's signature on the checkpoint's [`signed_bytes`](Checkpoint::signed_bytes).
    pub signature: Signature,
}
