//! Signing frames with the keys of the faulty members.

use certify::{
    Epoch, EpochCommittee, Evidence, Round, SecretKey, Signature, Transition, ValidatorId, Verdict,
};
use epoch_compiler::Identity;
use epoch_compiler::ledger::Transaction;
use epoch_compiler::wire::{self, Ending, Frame, Notice};
use log_core::{Batch, Kind};
use stake::MemberIndex;

use crate::chain::Subject;
use crate::chain::cast::{self, FAULTY, GUEST, SUBJECT};
use crate::forger::Forger;

pub(super) struct Adversary<'a> {
    pub subject: &'a Subject,
    pub coalition: bool,
}

impl Forger for Adversary<'_> {
    fn epoch(&self, epoch: Epoch) -> Option<&EpochCommittee> {
        let validator = &self.subject.validator;
        let mut live = validator.previous().into_iter().chain([validator.epoch()]);
        live.find(|known| known.number() == epoch).or(self.subject.rehearsal.epochs.get(&epoch))
    }

    fn obtain(
        &self,
        epoch: &EpochCommittee,
        signer: MemberIndex,
        message: &[u8],
    ) -> Option<Signature> {
        Some(self.key(epoch, signer)?.sign(message))
    }
}

impl Adversary<'_> {
    /// Whether this member is the adversary's.
    pub fn holds(&self, who: usize) -> bool {
        who == FAULTY || (self.coalition && who != SUBJECT)
    }

    fn key(&self, epoch: &EpochCommittee, member: MemberIndex) -> Option<&SecretKey> {
        cast::who(epoch.committee().id(member)?).filter(|who| self.holds(*who))?;
        self.subject.rehearsal.keys.get(epoch.members().keys(member)?.signing.as_bytes())
    }

    pub fn frame(&self, sender: usize, frame: &mut Frame) {
        let sender = MemberIndex(sender as u32);
        match frame {
            Frame::Vote(vote) => self.vote(sender, Round::Vote, vote),
            Frame::Confirm(vote) => self.vote(sender, Round::Confirm, vote),
            Frame::Batch(batch) | Frame::Wanted(batch) | Frame::Fetched(batch) => self.batch(batch),
            Frame::Segment(segment) => self.certificate(&mut segment.certificate),
            Frame::Certified(certificate) | Frame::Compare { certificate, .. } => {
                self.certificate(certificate)
            }
            Frame::Notice(notice) => self.notice(notice),
            Frame::Ruling(ruling) => self.ruling(ruling),
            Frame::MovedOn(moved) => {
                self.certificate(&mut moved.closing);
                match &mut moved.ending {
                    Ending::Closed(closing) => self.certificate(closing),
                    Ending::Ruled(ruling) => self.ruling(ruling),
                }
            }
            Frame::Transition(transition, _) => match &mut **transition {
                Transition::Closing { certificate, .. } => self.certificate(certificate),
                Transition::Recovery(ruling) => self.ruling(ruling),
            },
            _ => {}
        }
    }

    fn notice(&self, notice: &mut Notice) {
        match notice {
            Notice::Proof(proof) => self.fork(proof),
            Notice::Testimony(testimony) => {
                self.fork(&mut testimony.proof);
                let Some((member, _)) = testimony.signatures.first().copied() else { return };
                let mut signatures = std::mem::take(&mut testimony.signatures);
                for (signer, signature) in &mut signatures {
                    self.sign(testimony.proof.epoch(), (*signer, signature), |epoch| {
                        testimony.signed_bytes(member, epoch)
                    });
                }
                testimony.signatures = signatures;
            }
            Notice::Assent(epoch, signer, digest, signature) => {
                self.sign(*epoch, (*signer, signature), |it| Verdict::signed_bytes(digest, it))
            }
            _ => {}
        }
    }

    /// Signs a FINISH, evidence, or the guest's transactions for the ledger.
    pub fn batch(&self, batch: &mut Batch) {
        let payloads = || batch.entries().map(|entry| entry.payload);
        let signed = match batch.kind() {
            Kind::System => payloads().next().and_then(|payload| self.system_entry(payload)),
            Kind::Client => {
                let signed =
                    payloads().map(|it| self.transaction(it).unwrap_or_else(|| it.to_vec()));
                Batch::of_transactions(batch.anchor(), signed).ok()
            }
        };
        if let Some(signed) = signed {
            *batch = signed;
        }
    }

    fn system_entry(&self, payload: &[u8]) -> Option<Batch> {
        match payload {
            [1, 0, finish @ ..] => {
                let (epoch, id): (Epoch, ValidatorId) = postcard::from_bytes(finish).ok()?;
                let epoch = self.epoch(epoch)?;
                let key = self.key(epoch, epoch.committee().member(&id)?)?;
                Some(wire::finish(epoch, &Identity::new(id, key.clone())))
            }
            [1, 1, evidence @ ..] => {
                let mut evidence: Evidence = postcard::from_bytes(evidence).ok()?;
                self.evidence(&mut evidence);
                Some(wire::evidence(evidence))
            }
            _ => None,
        }
    }

    fn transaction(&self, payload: &[u8]) -> Option<Vec<u8>> {
        let (_account, rest) =
            payload.strip_prefix(b"\xffledger\x01")?.split_first_chunk::<32>()?;
        let transaction: Transaction = postcard::from_bytes(rest).ok()?;
        Some(transaction.sign(&self.subject.chain(), cast::key(GUEST)))
    }
}
