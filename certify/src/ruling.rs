//! The result of a recovery from a fork.
//!
//! The members of a forked epoch agree on a [`Verdict`], which names the guilty and says whether the chain restarts.
//! With the signatures of a majority it is a [`Ruling`], which a light client can verify and follow.

use alloc::{collections::BTreeSet, vec::Vec};

use log_core::{Digest, Hasher};
use serde::{Deserialize, Serialize};
use stake::{MemberIndex, Weight};

use crate::{
    Epoch, EpochCommittee, EpochId, EvidenceError, Fork, Purpose, Signature, Signed, Succession,
};

/// Why a ruling is invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RulingError {
    /// The chain does not recover from forks: its final round is not [`Round::Confirm`](crate::Round::Confirm).
    #[error("this chain does not recover from forks")]
    NoRecoveries,
    /// The ruling is about another epoch. Check it against that epoch's committee.
    #[error("the ruling is about epoch {found}, not {expected}")]
    WrongEpoch {
        /// The committee's epoch.
        expected: Epoch,
        /// The verdict's epoch.
        found: Epoch,
    },
    /// The verdict has no proof, or one of its proofs accuses only members that its earlier proofs accuse.
    #[error("a ruling needs proofs, each of which adds to the guilty")]
    Proofs,
    /// A proof is invalid.
    #[error(transparent)]
    Evidence(#[from] EvidenceError),
    /// The signers are not distinct members with more than half of the weight that is not guilty.
    #[error("the signers are no majority of those who are not guilty")]
    NoMajority,
    /// Some signature is invalid.
    #[error("a signature is invalid")]
    BadSignature,
}

/// What the members of a forked epoch have agreed on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    /// The epoch that forked.
    pub epoch: Epoch,
    /// The proofs against the guilty. Even a single proof accuses a weight of at least T − 2f.
    pub proofs: Vec<Fork>,
    /// The succession with which the chain restarts, from the log on which the forked epoch opened. `None` is a
    /// dismissal: the chain goes on as it is.
    pub restart: Option<Succession>,
}

impl Verdict {
    /// Everyone that the proofs name. They are guilty if the proofs are valid.
    pub fn accused(&self) -> BTreeSet<MemberIndex> {
        self.proofs.iter().flat_map(Fork::accused).collect()
    }

    /// A digest of the epoch, the guilty members and `restart`. It does not depend on which proofs show the guilt.
    pub fn digest(&self) -> Digest {
        let (mut hasher, guilty) = (Hasher::new("verdict"), self.accused());
        hasher.number(self.epoch.0).number(guilty.len() as u64);
        guilty.iter().for_each(|member| _ = hasher.number(member.0.into()));
        self.restart.iter().for_each(|restart| _ = hasher.digest(&restart.digest()));
        hasher.finish()
    }

    /// The bytes that a member signs to assent to the verdict with this digest.
    pub fn signed_bytes(digest: &Digest, epoch: &EpochCommittee) -> Vec<u8> {
        epoch.signed_bytes(Purpose::Verdict, &[&digest.0])
    }

    /// Whether `members` hold more than half of the committee's weight, when the guilty are left out of both.
    ///
    /// While faulty weight is under two thirds, the correct members are such a majority and the faulty
    /// ones are not.
    #[must_use]
    pub fn is_majority(
        &self,
        members: impl IntoIterator<Item = MemberIndex>,
        epoch: &EpochCommittee,
    ) -> bool {
        let committee = epoch.committee();
        let mut tally = committee.tally();
        self.accused().into_iter().for_each(|member| _ = tally.add(committee, member));
        let Weight(guilty) = tally.weight();
        members.into_iter().for_each(|member| _ = tally.add(committee, member));
        tally.weight().0 - guilty > (committee.thresholds().total().0 - guilty) / 2
    }
}

/// A certified [`Verdict`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ruling {
    /// The verdict that the signers assent to.
    pub verdict: Verdict,
    /// The assent of a [majority](Verdict::is_majority), in the order of the members.
    pub signatures: Vec<(MemberIndex, Signature)>,
}

/// What following a [`Ruling`] has done to a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "after a restart, entries that were final no longer are"]
pub enum RulingOutcome {
    /// The log has gone back to where the forked epoch opened.
    Restarted,
    /// The log is as it was.
    Dismissed,
}

impl Ruling {
    /// Checks the ruling against the epoch that forked.
    pub fn verify(&self, epoch: &EpochCommittee) -> Result<(), RulingError> {
        if epoch.final_round() != crate::Round::Confirm {
            return Err(RulingError::NoRecoveries);
        }
        let (verdict, mut guilty) = (&self.verdict, BTreeSet::new());
        let (expected, found) = (epoch.number(), verdict.epoch);
        if expected != found {
            return Err(RulingError::WrongEpoch { expected, found });
        }
        let adds = |proof: &Fork| {
            proof.accused().into_iter().filter(|member| guilty.insert(*member)).count() > 0
        };
        if verdict.proofs.is_empty() || !verdict.proofs.iter().all(adds) {
            return Err(RulingError::Proofs);
        }
        let signers = self.signatures.iter().map(|(signer, _)| *signer);
        if !signers.clone().is_sorted_by(|a, b| a < b) || !verdict.is_majority(signers, epoch) {
            return Err(RulingError::NoMajority);
        }
        let message = &Verdict::signed_bytes(&verdict.digest(), epoch);
        let claims = self.signatures.iter().map(|(signer, signature)| Signed {
            signer: *signer,
            message,
            signature,
        });
        if !epoch.verify(&claims.collect::<Vec<_>>()) {
            return Err(RulingError::BadSignature);
        }
        Ok(verdict.proofs.iter().try_for_each(|proof| proof.verify(epoch).map(drop))?)
    }
}

impl EpochCommittee {
    /// The epoch that `verdict` opens in place of this one, or `None` for a dismissal. Its number is this epoch's plus
    /// two, because an abandoned branch may have used the number between. No signature is checked here;
    /// [`Ruling::verify`] does that.
    pub fn restart_unverified(&self, verdict: &Verdict) -> Option<Self> {
        let id =
            Hasher::new("epoch").bytes(&Verdict::signed_bytes(&verdict.digest(), self)).finish();
        let members = verdict.restart.as_ref()?.members.clone();
        Some(self.sibling(self.number().next().next(), EpochId(id), members))
    }
}
