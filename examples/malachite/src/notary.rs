//! Signs and verifies for Malachite with the host's keys, and converts between Malachite's votes and the wire's
//! ballots.

use malachite::{ConsensusMsg, Effect, Resumable, Resume};
use malachite_types::{
    CertificateError, Context as _, NilOrVal, Round, RoundCertificateType, SignedMessage,
    SignedProposal, SignedVote, ThresholdParam, VoteType,
};
use quit_enhance::{Setup, Signature, Signed};

use crate::message::{self, Ballot, Phase};
use crate::types::{Address, App, Number, Proposal, Vote};

/// Handles one `effect`, which is a request from Malachite, and returns the reply with which Malachite resumes. A
/// request to sign or verify is answered at once. Any other needs no result, and is added to `requests` for the engine
/// to carry out afterwards.
pub(crate) fn answer(
    setup: &Setup,
    effect: Effect<App>,
    requests: &mut Vec<Effect<App>>,
) -> Resume<App> {
    let verdict =
        |sound| if sound { Ok(()) } else { Err(CertificateError::VerificationError(None)) };
    match effect {
        Effect::SignVote(vote, resume) => {
            let signature = setup.keys.sign(&vote.statement());
            resume.resume_with(SignedMessage::new(vote, signature.0))
        }
        Effect::SignProposal(proposal, resume) => resume.resume_with(proposal.sign(setup)),
        Effect::VerifySignature(signed, signer, resume) => {
            let statement = match &signed.message {
                ConsensusMsg::Vote(vote) => vote.statement(),
                ConsensusMsg::Proposal(proposal) => proposal.statement(),
            };
            resume.resume_with(setup.keys.verify(signer, &statement, &Signature(signed.signature)))
        }
        Effect::VerifyPolkaCertificate(polka, app, needs, resume) => {
            resume.resume_with(verdict(meet_threshold(setup, polka.votes(&app), needs.quorum)))
        }
        Effect::VerifyRoundCertificate(certificate, app, needs, resume) => {
            let votes = || certificate.votes(&app);
            resume.resume_with(verdict(match certificate.cert_type {
                RoundCertificateType::Skip => meet_threshold(setup, votes(), needs.honest),
                RoundCertificateType::Precommit => {
                    votes().all(|vote| vote.kind == VoteType::Precommit)
                        && meet_threshold(setup, votes(), needs.quorum)
                }
            }))
        }
        Effect::VerifyExtendedCommitCertificate(commit, app, needs, _, resume) => {
            let value = NilOrVal::Val(commit.value_id);
            let votes = commit.commit_signatures.iter().map(|signed| {
                let vote = app.new_precommit(commit.height, commit.round, value, signed.address);
                SignedMessage::new(vote, signed.signature)
            });
            resume.resume_with(verdict(meet_threshold(setup, votes, needs.quorum)))
        }
        // Malachite asks this only about a certificate that it built itself, from votes that have been verified
        // already.
        Effect::VerifyCommitCertificate(.., resume) => resume.resume_with(Ok(())),
        request => {
            requests.push(request);
            Resume::Continue
        }
    }
}

/// Whether these are genuine votes of distinct ids, with enough weight. The threshold is Malachite's,
/// which is not the roster's when the chain's resilience is under a third.
fn meet_threshold(
    setup: &Setup,
    votes: impl Iterator<Item = SignedVote<App>>,
    threshold: ThresholdParam,
) -> bool {
    let (roster, mut signed) = (&setup.roster, Vec::new());
    let mut tally = roster.tally();
    for vote in votes {
        if !tally.add(roster, vote.voter.0) {
            return false;
        }
        signed.push((vote.voter.0, vote.statement(), Signature(vote.signature)));
    }
    let claims = signed.iter().map(|(signer, message, signature)| Signed {
        signer: *signer,
        message,
        signature,
    });
    // Both weights fit a `u64`, since the total is at most `max_weight`.
    threshold.is_met(tally.weight().0 as u64, roster.thresholds().total().0 as u64)
        && setup.keys.verify_all(&claims.collect::<Vec<_>>())
}

/// A round's number on the wire. Malachite's nil round ("no round") gives 0, but no message is sent in it.
pub(crate) fn number(round: Round) -> u32 {
    round.as_u32().unwrap_or_default()
}

impl Proposal {
    fn statement(&self) -> Vec<u8> {
        message::proposal(self.height.0, number(self.round), self.value.0, self.pol_round.as_u32())
    }

    pub fn sign(self, setup: &Setup) -> SignedProposal<App> {
        let signature = setup.keys.sign(&self.statement());
        SignedMessage::new(self, signature.0)
    }
}

impl Vote {
    fn phase(&self) -> Phase {
        match self.kind {
            VoteType::Prevote => Phase::Prevote,
            VoteType::Precommit => Phase::Precommit,
        }
    }

    fn statement(&self) -> Vec<u8> {
        let value = self.value.map(Some).value_or_default();
        self.phase().topic(self.height.0, number(self.round)).statement(value)
    }
}

impl Ballot {
    pub(crate) fn of(vote: &SignedVote<App>) -> Self {
        let (value, signature) =
            (vote.value.map(Some).value_or_default(), Signature(vote.signature));
        Self { phase: vote.phase(), voter: vote.voter.0, value, signature }
    }

    pub(crate) fn vote(self, height: Number, round: Round) -> SignedVote<App> {
        let kind = match self.phase {
            Phase::Prevote => VoteType::Prevote,
            Phase::Precommit => VoteType::Precommit,
        };
        let (value, voter) = (self.value.map_or(NilOrVal::Nil, NilOrVal::Val), Address(self.voter));
        SignedVote::new(Vote { kind, height, round, value, voter }, self.signature.0)
    }
}
