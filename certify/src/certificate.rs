//! Quorum certificates.
//!
//! A [`Collector`](crate::Collector) makes a [`Certificate`] from votes, and anyone who knows the epoch's committee can
//! verify it.

use alloc::{vec, vec::Vec};

use serde::{Deserialize, Serialize};
use stake::{MemberIndex, Weight};

use crate::{Checkpoint, Epoch, EpochCommittee, Round, Signature, Signed};

/// How many signatures `verify_all` checks at once. That many take about two megabytes, and checking more at once is
/// hardly faster.
const SIGNATURES_PER_BATCH: usize = 4096;

/// Why a certificate does not certify its checkpoint.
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
    /// A bitmap of the members that signed. Member `i` is bit `i % 8` of byte `i / 8`, counted from the least
    /// significant.
    #[serde(with = "log_core::bytes")]
    signers: Vec<u8>,
    /// One signature for each signer, in the order of their member indices.
    signatures: Vec<Signature>,
}

impl Certificate {
    /// Packs signatures of distinct members of a committee of `size`.
    pub(crate) fn pack(
        (checkpoint, round): (Checkpoint, Round),
        size: usize,
        mut signed: Vec<(MemberIndex, Signature)>,
    ) -> Self {
        signed.sort_unstable_by_key(|(member, _)| *member);
        let mut signers = vec![0; size.div_ceil(8)];
        signed.iter().for_each(|(member, _)| signers[member.index() / 8] |= 1 << (member.0 % 8));
        let signatures = signed.into_iter().map(|(_, signature)| signature).collect();
        Self { checkpoint, round, signers, signatures }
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
        // Bytes of zeros are skipped whole, so that a huge empty bitmap costs little more than decoding it did.
        let bytes = self.signers.iter().enumerate().filter(|(_, byte)| **byte != 0);
        let signers = bytes.flat_map(|(place, byte)| {
            (0..8).filter(move |bit| byte >> bit & 1 == 1).map(move |bit| place * 8 + bit)
        });
        signers.map(|index| MemberIndex(index as u32)).zip(&self.signatures)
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
            while signatures < SIGNATURES_PER_BATCH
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
        let committee = epoch.committee();
        let count: usize = self.signers.iter().map(|byte| byte.count_ones() as usize).sum();
        let mut tally = committee.tally();
        if self.signers.len() != committee.size().div_ceil(8)
            || count != self.signatures.len()
            || !self.signatures().all(|(signer, _)| tally.add(committee, signer))
        {
            return Err(CertificateError::Malformed);
        }
        let (signed, quorum) = (tally.weight(), committee.thresholds().quorum());
        if signed < quorum {
            return Err(CertificateError::NoQuorum { signed, quorum });
        }
        Ok(())
    }
}
