//! The [`Protocol`] implementation. It translates the host's inputs into Malachite's, and gives them to the [`Engine`].

use std::time::Duration;

use malachite::PeerId;
use malachite_types::{
    ExtendedCommitCertificate, PolkaCertificate, Round, RoundCertificate, RoundCertificateType,
    SignedProposal, SignedVote, Timeout, ValueResponse,
};
use quit_enhance::parts::Block;
use quit_enhance::{
    Batch, Input, PermissionedId, Protocol, Roster, Setup, Signature, Spec, Weight,
};

use crate::engine::{Cx, Engine};
use crate::message::{Ballot, Body, Certified, Message, Phase};
use crate::timing::{self, Alarm, HERALD};
use crate::types::{Address, App, Proposal, Value};

type Feed = malachite::Input<App>;

/// One id of the protocol.
pub struct Malachite(Engine);

impl Protocol for Malachite {
    type Config = ();
    type Message = Message;
    const SPEC: Spec = Spec::new("malachite", 2)
        // Malachite multiplies weights by three in a `u64`, and panics if that overflows.
        .max_weight(Weight(u64::MAX as u128 / 3))
        // A ballot from every id must fit in one message.
        .max_ids(1 << 15)
        .responsive()
        .quiet_when_idle();

    fn liveness_bound((): &(), roster: &Roster, delta: Duration) -> Duration {
        timing::liveness_bound(roster, delta)
    }

    fn start((): &(), setup: Setup, cx: &mut Cx) -> Self {
        Self(Engine::start(setup, cx))
    }

    fn step(&mut self, input: Input<Message>, cx: &mut Cx) {
        match input {
            Input::Batch { batch, .. } => self.0.backlog.push(batch, cx.now()),
            Input::Message { from, message } => {
                if let Some(input) = self.translate(from, message, cx) {
                    self.0.feed(input, cx);
                }
            }
            Input::Timer(HERALD) => self.0.herald.on_timer(cx),
            Input::Timer(timer) => {
                let alarms = Alarm::ALL.into_iter().filter(|alarm| alarm.timer() == timer);
                for kind in alarms.flat_map(Alarm::timeouts) {
                    self.0.feed(Feed::TimeoutElapsed(Timeout::new(self.0.round(), *kind)), cx);
                }
            }
            _ => {}
        }
        self.0.finish_step(cx);
    }

    fn visit_batches(message: &mut Message, visit: &mut dyn FnMut(&mut Batch)) {
        message.visit(visit);
    }
}

/// These methods translate messages into Malachite's inputs. Malachite itself checks signatures, leaders and
/// duplicates, so they return `None` only for a message that it must not be given at all.
impl Malachite {
    fn translate(&mut self, from: PermissionedId, message: Message, cx: &mut Cx) -> Option<Feed> {
        let current = self.0.height().0;
        match message {
            Message::Decided(height) => {
                self.0.herald.hear(from, height);
                None
            }
            Message::Decision { height, proof } if height == current => self.decision(proof),
            Message::Round { height, round, body } if height == current => {
                self.in_round(from, round, body, cx)
            }
            // Earlier heights are over, and only a faulty id's message can arrive from a later one: see
            // `Engine::broadcast`.
            Message::Decision { .. } | Message::Round { .. } => None,
        }
    }

    fn in_round(
        &mut self,
        from: PermissionedId,
        round: u32,
        body: Body,
        cx: &mut Cx,
    ) -> Option<Feed> {
        let round = Round::new(round);
        match body {
            // Malachite would overflow when it computed the next round.
            _ if round == Round::new(u32::MAX) => None,
            Body::Lock(polka) => self.polka(polka),
            // Old rounds can be ignored. An id that decided in one forwards the proof, and if none did, a later round
            // decides.
            _ if round < self.0.oldest_round() => None,
            Body::Ending(ballots) => {
                self.certificate(RoundCertificateType::Precommit, round, ballots)
            }
            Body::Skip(ballots) => self.certificate(RoundCertificateType::Skip, round, ballots),
            Body::Vote(phase, value, signature) => {
                let ballot = Ballot { phase, voter: from, value, signature };
                Some(Feed::Vote(ballot.vote(self.0.height(), round)))
            }
            Body::Propose(block, signature) => {
                self.proposal(from, (round, Round::Nil), block, signature)
            }
            Body::Repropose(polka, signature) => {
                let (block, earlier) = (polka.block.clone(), polka.round.into());
                let polka = self.polka(polka)?;
                self.0.feed(polka, cx);
                self.proposal(from, (round, earlier), block, signature)
            }
        }
    }

    fn proposal(
        &mut self,
        from: PermissionedId,
        (round, pol_round): (Round, Round),
        block: Block,
        signature: Signature,
    ) -> Option<Feed> {
        let (height, value) = (self.0.height(), Value(self.0.keep(block)?));
        let proposal = Proposal { height, round, value, pol_round, leader: Address(from) };
        Some(Feed::Proposal(SignedProposal::new(proposal, signature.0)))
    }

    fn certificate(
        &self,
        kind: RoundCertificateType,
        round: Round,
        ballots: Vec<Ballot>,
    ) -> Option<Feed> {
        let votes = self.votes(round, ballots.into_iter())?;
        Some(Feed::RoundCertificate(RoundCertificate::new_from_votes(
            self.0.height(),
            round,
            kind,
            votes,
        )))
    }

    fn polka(&mut self, polka: Certified) -> Option<Feed> {
        let (round, value, votes) = self.open(polka, Phase::Prevote)?;
        Some(Feed::PolkaCertificate(PolkaCertificate::new(self.0.height(), round, value.0, votes)))
    }

    /// Presents a forwarded decision to Malachite as a response of its sync service. The adapter keeps the block and
    /// never penalises a peer, so the response has empty bytes and a placeholder peer id.
    fn decision(&mut self, proof: Certified) -> Option<Feed> {
        let (round, value, votes) = self.open(proof, Phase::Precommit)?;
        let commit = ExtendedCommitCertificate::from_votes(self.0.height(), round, value.0, votes);
        let nobody = PeerId::from_bytes(&[0, 0]).expect("an empty identity hash is a peer id");
        Some(Feed::SyncValueResponse(ValueResponse::new(nobody, Default::default(), commit)))
    }

    /// Keeps the proof's block, and returns its round, its value and its votes, which are not verified yet.
    fn open(
        &mut self,
        proof: Certified,
        phase: Phase,
    ) -> Option<(Round, Value, Vec<SignedVote<App>>)> {
        let (round, digest) = (proof.round.into(), self.0.keep(proof.block)?);
        let ballot = |(voter, signature)| Ballot { phase, voter, value: Some(digest), signature };
        Some((round, Value(digest), self.votes(round, proof.signatures.into_iter().map(ballot))?))
    }

    /// Converts ballots to votes, unless there are more of them than ids. Malachite searches every certificate vote by
    /// vote for equivocations, even one that it has no use for, so an overlong one would waste its time.
    fn votes(
        &self,
        round: Round,
        ballots: impl ExactSizeIterator<Item = Ballot>,
    ) -> Option<Vec<SignedVote<App>>> {
        (ballots.len() <= self.0.setup.roster.size())
            .then(|| ballots.map(|ballot| ballot.vote(self.0.height(), round)).collect())
    }
}
