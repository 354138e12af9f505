//! Making the signatures in a mutated value valid again, as far as an adversary could.

use certify::{
    Certificate, Checkpoint, Epoch, EpochCommittee, Evidence, Fork, Round, Ruling, Signature,
    Verdict, Vote,
};
use stake::MemberIndex;

use crate::corpus::encode;

/// Stands where a signature is yet to be made.
pub(crate) const BLANK: Signature = Signature([0x77; 64]);

/// A certificate with this bitmap and these signatures, whether or not they fit.
fn pack(
    checkpoint: &Checkpoint,
    round: Round,
    signers: &[u8],
    signatures: &[Signature],
) -> Certificate {
    postcard::from_bytes(&encode(&(checkpoint, round, signers, signatures)))
        .expect("these are the fields of a certificate")
}

/// A certificate that the members in the bitmap have yet to sign.
pub(crate) fn blank_certificate(
    checkpoint: &Checkpoint,
    round: Round,
    signers: &[u8],
) -> Certificate {
    let count = signers.iter().map(|byte| byte.count_ones() as usize).sum();
    pack(checkpoint, round, signers, &vec![BLANK; count])
}

/// An adversary. Each method leaves a signature as it is unless a valid one can be had.
pub(crate) trait Forger {
    fn epoch(&self, epoch: Epoch) -> Option<&EpochCommittee>;

    /// The member's signature, if the adversary has its key or has seen it sign this.
    fn obtain(
        &self,
        epoch: &EpochCommittee,
        signer: MemberIndex,
        message: &[u8],
    ) -> Option<Signature>;

    fn sign(
        &self,
        epoch: Epoch,
        (signer, signature): (MemberIndex, &mut Signature),
        message: impl FnOnce(&EpochCommittee) -> Vec<u8>,
    ) {
        let made = self.epoch(epoch).and_then(|epoch| self.obtain(epoch, signer, &message(epoch)));
        *signature = made.unwrap_or(*signature);
    }

    fn vote(&self, signer: MemberIndex, round: Round, Vote { checkpoint, signature }: &mut Vote) {
        self.sign(checkpoint.epoch, (signer, signature), |epoch| {
            checkpoint.signed_bytes(round, epoch)
        });
    }

    fn certificate(&self, certificate: &mut Certificate) {
        let (checkpoint, round, signers, mut signatures): (_, _, Vec<u8>, Vec<_>) =
            postcard::from_bytes(&encode(certificate))
                .expect("these are the fields of a certificate");
        for ((signer, _), signature) in certificate.signatures().zip(&mut signatures) {
            let mut vote = Vote { checkpoint, signature: *signature };
            self.vote(signer, round, &mut vote);
            *signature = vote.signature;
        }
        *certificate = pack(&checkpoint, round, &signers, &signatures);
    }

    fn fork(&self, fork: &mut Fork) {
        fork.certificates.iter_mut().for_each(|certificate| self.certificate(certificate));
    }

    fn evidence(&self, evidence: &mut Evidence) {
        match evidence {
            Evidence::Guilt(guilt) => {
                for (round, vote) in &mut guilt.votes {
                    self.vote(guilt.signer, *round, vote);
                }
            }
            Evidence::Fork(fork) => self.fork(fork),
            _ => {}
        }
    }

    fn ruling(&self, Ruling { verdict, signatures }: &mut Ruling) {
        verdict.proofs.iter_mut().for_each(|proof| self.fork(proof));
        let digest = verdict.digest();
        for (signer, signature) in signatures {
            self.sign(verdict.epoch, (*signer, signature), |epoch| {
                Verdict::signed_bytes(&digest, epoch)
            });
        }
    }
}
