//! Quorum certificates.
//!
//! A [`Collector`](crate::Collector) makes a [`Certificate`] from votes, and anyone who knows the epoch's committee can
//! verify it.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};
use stake::{MemberIndex, Weight};

use crate::quorum::{self, Signers};
use crate::{Checkpoint, Epoch, EpochCommittee, Round, Signature, Signed};
use crate::{batch::MAX_SIGNATURES, checkpoint::CheckpointStatement};

/// Why a certificate proves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CertificateError {
    /// The certificate is for another epoch. Check it against that epoch's committee.
    #[error("the certificate is for epoch {found}, not {expected}")]
    WrongEpoch {
        /// The committee's epoch.
        expected: Epoch,
        /// The certificate's epoch.
        found: Epoch,
    },
    /// The certificate is from another round: for example, it holds votes on a chain where only confirmations are
    /// final.
    #[error("the certificate is of the {0:?} round, which is not the one needed")]
    WrongRound(Round),
    /// The bitmap of signers does not match the committee, or the number of signatures.
    #[error("the signer bitmap does not match the committee and the signatures")]
    Malformed,
    /// The signers do not make a quorum.
    #[error("the signers weigh {signed}, and a quorum is {quorum}")]
    NoQuorum {
        /// The signers' total weight.
        signed: Weight,
        /// The weight needed.
        quorum: Weight,
    },
    /// Some signature is invalid.
    #[error("a signature is invalid")]
    BadSignature,
}

/// The signatures of a quorum on one checkpoint. It proves nothing until it is
/// [verified](Self::verify).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    checkpoint: Checkpoint,
    round: Round,
    signers: Signers,
    /// One signature for each signer, in the order of their member indices.
    signatures: Vec<Signature>,
}

impl Certificate {
    /// The same certificate without the epoch's id, which a verifier knows.
    pub(crate) fn from_generic(
        round: Round,
        generic: quorum::Certificate<CheckpointStatement>,
    ) -> Self {
        let checkpoint = generic.statement().checkpoint;
        Self { checkpoint, round, signers: generic.signers, signatures: generic.signatures }
    }

    /// The checkpoint that is certified.
    pub fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    /// The round in which the checkpoint was signed: votes or confirmations.
    pub fn round(&self) -> Round {
        self.round
    }

    /// Each signer with its signature, in order.
    pub fn signatures(&self) -> impl Iterator<Item = (MemberIndex, &Signature)> {
        self.signers.iter().zip(&self.signatures)
    }

    /// Checks that a quorum of this epoch's committee made the checkpoint final.
    pub fn verify(&self, epoch: &EpochCommittee) -> Result<(), CertificateError> {
        self.verify_in(epoch.final_round(), epoch)
    }

    /// Checks that a quorum signed the checkpoint in `round`, which need not make it final.
    pub fn verify_in(&self, round: Round, epoch: &EpochCommittee) -> Result<(), CertificateError> {
        self.check_signers(round, epoch)?;
        let message = self.checkpoint.signed_bytes(round, epoch);
        let valid = epoch.verify(&self.claims(&message).collect::<Vec<_>>());
        valid.then_some(()).ok_or(CertificateError::BadSignature)
    }

    /// Gives the same result as calling [`verify`](Self::verify) on each certificate, but is faster: it checks
    /// thousands of signatures at once, with one curve multiplication for each key. An error comes with the index of
    /// the first certificate that fails.
    pub fn verify_all<'a>(
        certificates: impl IntoIterator<Item = &'a Self>,
        epoch: &EpochCommittee,
    ) -> Result<(), (usize, CertificateError)> {
        let (round, mut rest) = (epoch.final_round(), certificates.into_iter().enumerate());
        loop {
            let (mut batch, mut signatures, mut refusal) = (Vec::new(), 0, Ok(()));
            while signatures < MAX_SIGNATURES
                && refusal.is_ok()
                && let Some((place, certificate)) = rest.next()
            {
                refusal = certificate.check_signers(round, epoch).map_err(|error| (place, error));
                let message = certificate.checkpoint.signed_bytes(round, epoch);
                batch.extend(refusal.is_ok().then_some((place, certificate, message)));
                signatures += certificate.signatures.len();
            }
            let claims =
                batch.iter().flat_map(|(_, certificate, message)| certificate.claims(message));
            if !epoch.verify(&claims.collect::<Vec<_>>()) {
                for (place, certificate, _) in &batch {
                    certificate.verify(epoch).map_err(|error| (*place, error))?;
                }
            }
            if refusal.is_err() || batch.is_empty() {
                return refusal;
            }
        }
    }

    fn claims<'a>(&'a self, message: &'a [u8]) -> impl Iterator<Item = Signed<'a>> {
        self.signatures().map(move |(signer, signature)| Signed { signer, message, signature })
    }

    /// Checks the round, the epoch and the bitmap, and that the signers are a quorum. It verifies no signature.
    fn check_signers(&self, round: Round, epoch: &EpochCommittee) -> Result<(), CertificateError> {
        if round != self.round {
            return Err(CertificateError::WrongRound(self.round));
        }
        let (expected, found) = (epoch.number(), self.checkpoint.epoch);
        if expected != found {
            return Err(CertificateError::WrongEpoch { expected, found });
        }
        self.signers.check(epoch.committee(), self.signatures.len() as u64)
    }
}
