//! PBFT's checkpoints, which bound the sequence numbers in use. They are unrelated to the compiler's checkpoints.
//!
//! A checkpoint is *stable* once a quorum has signed the same log digest for it. The replica takes part only in the
//! `WINDOW` sequence numbers after the last stable one. PBFT calls the ends of that range the low and high
//! *watermarks*.

use std::collections::BTreeMap;

use quit_enhance::parts::{Referee, Votes};
use quit_enhance::{Digest, PermissionedId, Signature};
use serde::{Deserialize, Serialize};

use crate::config::{CHECKPOINT_PERIOD, WINDOW};
use crate::message::Stable;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Checkpoints {
    stable: Stable,
    votes: BTreeMap<u64, Votes>,
}

impl Checkpoints {
    pub fn stable(&self) -> &Stable {
        &self.stable
    }

    /// Whether the replica may take part in `sequence`: it is one of the `WINDOW` numbers after the last stable
    /// checkpoint.
    pub fn admits(&self, sequence: u64) -> bool {
        self.stable.admits(sequence)
    }

    /// Counts a vote for a checkpoint. Returns that checkpoint, now stable, if a quorum has signed the same log digest
    /// as this replica, `me`.
    pub fn count(
        &mut self,
        (from, me): (PermissionedId, PermissionedId),
        sequence: u64,
        (log, signature): (Digest, Signature),
        referee: &mut Referee,
    ) -> Option<Stable> {
        if !self.admits(sequence) || !sequence.is_multiple_of(CHECKPOINT_PERIOD) {
            return None;
        }
        let votes =
            self.votes.entry(sequence).or_insert_with(|| Votes::new(Stable::topic(sequence)));
        referee.add(votes, from, Some(log), signature);
        let log = votes.value_of(me)?;
        Some(Stable { sequence, log, quorum: referee.quorum(votes, log)? })
    }

    /// Makes a later, proven checkpoint the last stable one, and drops the votes up to it.
    pub fn advance(&mut self, stable: Stable) {
        self.votes.retain(|sequence, _| *sequence > stable.sequence);
        self.stable = stable;
    }
}

impl Stable {
    pub(crate) fn admits(&self, sequence: u64) -> bool {
        sequence > self.sequence && sequence - self.sequence <= WINDOW
    }

    pub(crate) fn is_proven(&self, referee: &Referee) -> bool {
        // The checkpoint at zero has no votes to check, so it must equal the default exactly. Otherwise a faulty
        // replica could pad it with junk, which would be copied into a new view and make that message too large.
        *self == Self::default()
            || referee.check(&self.quorum, Self::topic(self.sequence), self.log)
    }
}
