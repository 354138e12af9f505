//! Proofs of guilt.
//!
//! A correct validator votes for, and confirms, only the log that it decided itself. So two conflicting
//! signatures under one epoch id convict their signer, whichever round each is from.

use alloc::{boxed::Box, vec, vec::Vec};

use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use crate::{
    Certificate, CertificateError, Conflict, Epoch, EpochCommittee, Round, Signed, Vote, Witness,
};

/// Why evidence proves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EvidenceError {
    /// A correct validator could have signed both checkpoints.
    #[error("the two checkpoints do not conflict")]
    NoConflict,
    /// A signature or a certificate is not valid in this epoch.
    #[error(transparent)]
    Unsigned(#[from] CertificateError),
}

/// One member's signatures on two conflicting checkpoints.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guilt {
    /// The member that signed both checkpoints.
    pub signer: MemberIndex,
    /// The member's two conflicting votes, each with the round in which it was signed.
    pub votes: [(Round, Vote); 2],
    /// The proof that one log does not extend the other, if the [`Conflict`] needs one.
    pub witness: Option<Witness>,
}

/// Two quorum certificates for conflicting checkpoints. The members that signed both weigh at least T − 2f, where T is
/// the committee's total weight and f the most that may be faulty.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fork {
    /// The certificate of each of the two conflicting checkpoints, in either order.
    pub certificates: [Certificate; 2],
    /// The proof that one log does not extend the other, if the [`Conflict`] needs one.
    pub witness: Option<Witness>,
}

/// A proof of guilt, of one member or of many.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Evidence {
    /// A proof against one member.
    Guilt(Box<Guilt>),
    /// A proof against all members that signed both sides of a fork.
    Fork(Box<Fork>),
}

impl Guilt {
    /// Checks that the member is guilty, and returns how the two checkpoints conflict.
    pub fn verify(&self, epoch: &EpochCommittee) -> Result<Conflict, EvidenceError> {
        let [(_, a), (_, b)] = &self.votes;
        let conflict = Conflict::between(&a.checkpoint, &b.checkpoint, self.witness.as_ref());
        let conflict = conflict.ok_or(EvidenceError::NoConflict)?;
        if a.checkpoint.epoch != epoch.number() {
            return Err(CertificateError::WrongEpoch {
                expected: epoch.number(),
                found: a.checkpoint.epoch,
            }
            .into());
        }
        let messages = self.votes.map(|(round, vote)| vote.checkpoint.signed_bytes(round, epoch));
        let claim = |side: usize| Signed {
            signer: self.signer,
            message: &messages[side],
            signature: &self.votes[side].1.signature,
        };
        epoch
            .verify(&[claim(0), claim(1)])
            .then_some(conflict)
            .ok_or(CertificateError::BadSignature.into())
    }
}

impl Fork {
    /// The fork between two certificates whose conflict needs no witness.
    pub fn new(a: Certificate, b: Certificate) -> Self {
        Self { certificates: [a, b], witness: None }
    }

    /// The epoch that forked.
    pub fn epoch(&self) -> Epoch {
        self.certificates[0].checkpoint().epoch
    }

    /// The members that signed both certificates, in order. They are guilty if the proof [verifies](Self::verify).
    pub fn accused(&self) -> Vec<MemberIndex> {
        let [a, b] = self
            .certificates
            .each_ref()
            .map(|c| c.signatures().map(|(signer, _)| signer).collect::<Vec<_>>());
        a.into_iter().filter(|signer| b.binary_search(signer).is_ok()).collect()
    }

    /// Checks that the epoch forked, and returns how the two checkpoints conflict.
    pub fn verify(&self, epoch: &EpochCommittee) -> Result<Conflict, EvidenceError> {
        let [a, b] = &self.certificates;
        let conflict = Conflict::between(a.checkpoint(), b.checkpoint(), self.witness.as_ref());
        let conflict = conflict.ok_or(EvidenceError::NoConflict)?;
        [a, b]
            .into_iter()
            .try_for_each(|certificate| certificate.verify_in(certificate.round(), epoch))?;
        Ok(conflict)
    }
}

impl Evidence {
    /// The epoch of the offence.
    pub fn epoch(&self) -> Epoch {
        match self {
            Self::Guilt(guilt) => guilt.votes[0].1.checkpoint.epoch,
            Self::Fork(fork) => fork.epoch(),
        }
    }

    /// The members that the evidence accuses, in order. They are guilty if it [verifies](Self::verify).
    pub fn accused(&self) -> Vec<MemberIndex> {
        match self {
            Self::Guilt(guilt) => vec![guilt.signer],
            Self::Fork(fork) => fork.accused(),
        }
    }

    /// Checks the evidence against the epoch of the offence, and returns how the two checkpoints conflict.
    pub fn verify(&self, epoch: &EpochCommittee) -> Result<Conflict, EvidenceError> {
        match self {
            Self::Guilt(guilt) => guilt.verify(epoch),
            Self::Fork(fork) => fork.verify(epoch),
        }
    }
}
