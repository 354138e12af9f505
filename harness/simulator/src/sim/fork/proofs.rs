//! The proofs of a fork that the faulty hold, and what they can make of them.

use std::collections::BTreeMap;

use certify::{Certificate, CertifiedLog, Epoch, EpochCommittee, Evidence, Fork, Round, Sequence};
use epoch_compiler::Output;
use epoch_compiler::wire::{Frame, Notice, Testimony};

use super::script::Signer;
use crate::sim::attacks::{self, frames};

/// Twins share their certificates, so the faulty can prove a fork long before the correct can.
#[derive(Default)]
pub(super) struct Proofs {
    votes: Search,
    finals: Search,
}

/// A valid proof, with the epoch that forked.
pub(super) struct Proof {
    pub fork: Fork,
    pub epoch: EpochCommittee,
}

/// Looks for the first conflict among certificates of one round.
#[derive(Default)]
struct Search {
    seen: BTreeMap<(Epoch, Sequence), Certificate>,
    found: Option<Proof>,
}

impl Search {
    fn add(&mut self, certificate: &Certificate, log: &CertifiedLog) {
        if self.found.is_some() {
            return;
        }
        let checkpoint = certificate.checkpoint();
        let key = (checkpoint.epoch, checkpoint.sequence);
        let first = self.seen.entry(key).or_insert_with(|| certificate.clone());
        if first.checkpoint() != checkpoint
            && let Some(epoch) = log.epoch_at(checkpoint.epoch)
            && let fork = Fork::new(first.clone(), certificate.clone())
            && fork.verify(epoch).is_ok()
        {
            self.found = Some(Proof { fork, epoch: epoch.clone() });
        }
    }
}

impl Proofs {
    /// Takes the certificates from a twin's output. `log` supplies the committees.
    pub fn collect(&mut self, output: &Output, log: &CertifiedLog) {
        for finalized in &output.finalized {
            self.finals.add(&finalized.segment.certificate, log);
        }
        for frame in output.packets.iter().flat_map(frames) {
            if let Frame::Certified(certificate) = frame
                && certificate.round() == Round::Vote
            {
                self.votes.add(&certificate, log);
            }
        }
    }

    /// Two certificates of votes. Under EAAC these do not show that either checkpoint became final.
    pub fn weak(&self) -> Option<&Proof> {
        self.votes.found.as_ref()
    }

    /// Two final certificates.
    pub fn conclusive(&self) -> Option<&Proof> {
        self.finals.found.as_ref()
    }
}

/// The first proof of a fork that a process reports in this output, with the epoch that forked.
pub(super) fn reported(output: &Output) -> Option<(&Fork, &EpochCommittee)> {
    output.accusations.iter().find_map(|accusation| match &accusation.evidence {
        Evidence::Fork(fork) => Some((&**fork, &accusation.epoch)),
        _ => None,
    })
}

pub(super) fn proof_frame(fork: Fork) -> Frame {
    Frame::Notice(Notice::Proof(Box::new(fork)))
}

/// The testimony of the first of `chain`, as the others have relayed it in turn.
pub(super) fn testimony_frame(
    proof: Fork,
    timely: bool,
    chain: &[Signer],
    epoch: &EpochCommittee,
) -> Frame {
    let mut testimony = Testimony { proof, timely, signatures: Vec::new() };
    if let Some(author) = chain.first() {
        let message = testimony.signed_bytes(author.member, epoch);
        let sign = |signer: &Signer| (signer.member, signer.identity.signing_key.sign(&message));
        testimony.signatures = chain.iter().map(sign).collect();
    }
    Frame::Notice(Notice::Testimony(Box::new(testimony)))
}

/// `fork` with the signatures of `signer` on both sides, so that it names `signer` too.
pub(super) fn also_against(signer: Signer, fork: &Fork, epoch: &EpochCommittee) -> Fork {
    let certificates = fork.certificates.each_ref().map(|certificate| {
        let (checkpoint, round) = (certificate.checkpoint(), certificate.round());
        let mut signatures: BTreeMap<_, _> =
            certificate.signatures().map(|(member, signature)| (member, *signature)).collect();
        let vote = checkpoint.sign(round, epoch, &signer.identity.signing_key);
        signatures.insert(signer.member, vote.signature);
        attacks::certificate((*checkpoint, round), &signatures, epoch)
    });
    Fork { certificates, witness: fork.witness.clone() }
}
