//! Forgeries that pass every cheap check, so that the receiver learns what they are only by verifying signatures.

use std::{cmp::Reverse, collections::BTreeMap};

use certify::{
    Certificate, Checkpoint, EpochCommittee, Fork, Round, Ruling, Sequence, Signature, Verdict,
};
use epoch_compiler::Identity;
use epoch_compiler::wire::{Frame, Notice, Testimony};
use log_core::{Digest, Head};
use stake::{MemberIndex, PermissionedId};

use crate::sim::attacks::certificate;

pub(super) struct Forger<'a> {
    epoch: &'a EpochCommittee,
    /// A quorum and maybe more, each with a signature that is well formed and is for something else.
    signatures: BTreeMap<MemberIndex, Signature>,
    signature: Signature,
}

impl<'a> Forger<'a> {
    /// Each forgery has as many signatures as fit in `size` bytes, and at least those of a quorum.
    pub fn new(epoch: &'a EpochCommittee, forger: &Identity, size: usize) -> Self {
        let (committee, signature) = (epoch.committee(), forger.signing_key.sign(b"dust"));
        let mut members: Vec<_> = committee.members().collect();
        members.sort_by_key(|(.., weight)| Reverse(*weight));
        let (mut signatures, mut signers) = (BTreeMap::new(), committee.tally());
        for (member, ..) in members {
            let is_full = signatures.len() * size_of::<Signature>() >= size;
            if is_full && signers.weight() >= committee.thresholds().quorum() {
                break;
            }
            signers.add(committee, member);
            signatures.insert(member, signature);
        }
        Self { epoch, signatures, signature }
    }

    /// The same signatures, as votes of the inner protocol.
    pub fn votes(&self) -> Vec<(PermissionedId, quit_enhance::Signature)> {
        let ids = self.signatures.keys().flat_map(|member| self.epoch.committee().ids_of(*member));
        ids.map(|id| (id, quit_enhance::Signature(self.signature.0))).collect()
    }

    /// Every kind of frame that claims a fork, for a process whose last checkpoint is `last`.
    pub fn frames(&self, last: Sequence, head: Head) -> Vec<Frame> {
        let rival = |sequence, round, byte| self.certificate(sequence, round, head, byte);
        let round = self.epoch.final_round();
        let fork = Fork::new(rival(last.next(), round, 1), rival(last.next(), round, 2));
        let signatures: Vec<_> = self.signatures.clone().into_iter().collect();
        let signed = signatures[..1].to_vec();
        let testimony = Testimony { proof: fork.clone(), timely: true, signatures: signed };
        let (epoch, member) = (self.epoch.number(), signatures[0].0);
        let verdict = Verdict { epoch, proofs: vec![fork.clone()], restart: None };
        let everyone =
            self.epoch.committee().members().map(|(member, ..)| (member, self.signature));
        let ruling = Ruling { verdict, signatures: everyone.collect() };
        vec![
            Frame::Certified(rival(last, round, 1)),
            Frame::Certified(rival(last.next(), Round::Vote, 1)),
            Frame::Compare {
                agreed: Sequence(0),
                differs: last,
                certificate: rival(last, round, 2),
            },
            Frame::Notice(Notice::Proof(Box::new(fork))),
            Frame::Notice(Notice::Testimony(Box::new(testimony))),
            Frame::Notice(Notice::Assent(epoch, member, Digest::default(), self.signature)),
            Frame::Ruling(Box::new(ruling)),
        ]
    }

    fn certificate(&self, sequence: Sequence, round: Round, head: Head, byte: u8) -> Certificate {
        let head = Head { root: Digest([byte; 32]), ..head };
        let checkpoint = Checkpoint { epoch: self.epoch.number(), sequence, head, closing: None };
        certificate((checkpoint, round), &self.signatures, self.epoch)
    }
}
