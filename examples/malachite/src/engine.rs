//! Runs Malachite, and carries out its *effects* through the host's [`Context`]. An effect is a request that Malachite
//! makes of its application, such as to sign, send or set a timeout. It is not the host's type of the same name.
//!
//! The [`adapter`](crate::adapter) supplies the inputs, and the [`notary`] answers the effects that sign or verify.

use std::{collections::BTreeMap, convert::Infallible, mem};

use malachite::{
    Effect, Error, Input, LivenessMsg, LocallyProposedValue, Params, ProposedValue,
    SignedConsensusMsg, State, ValuePayload, process,
};
use malachite_types::{
    CommitCertificate, Height as _, Round, RoundCertificateType, SignedProposal, ThresholdParams,
    TimeoutKind, Validity, ValueOrigin, VoteExtensionPolicy, VoteType,
};
use quit_enhance::parts::{Backlog, Block, Herald};
use quit_enhance::{Context, Digest, Setup, Signature};

use crate::message::{Ballot, Body, Certified, Message};
use crate::notary::{self, number};
use crate::timing::{Alarm, HERALD};
use crate::types::{Address, App, Number, Proposal, Value};

pub(crate) type Cx = Context<Message>;

pub(crate) struct Engine {
    pub setup: Setup,
    pub backlog: Backlog,
    pub herald: Herald<Message>,
    state: State<App>,
    this: ThisHeight,
    now: ThisRound,
}

#[derive(Default)]
struct ThisHeight {
    /// Blocks by digest. Between steps it holds only the blocks of proposals that Malachite has accepted, from
    /// [`oldest_round`](Engine::oldest_round) on.
    blocks: BTreeMap<Digest, Block>,
    /// The latest block known to have a quorum of prevotes. Malachite's own record of that, its *valid value*, can be
    /// older, because Malachite ignores such a quorum in a round that it has left.
    latest: Option<Certified>,
    /// The round of the last lock that was forwarded.
    forwarded: Option<Round>,
    decision: Option<CommitCertificate<App>>,
}

#[derive(Default)]
struct ThisRound {
    /// Whether Malachite has asked for the propose timeout and it has not been started. It starts once a batch is
    /// waiting.
    wants_timeout: bool,
    /// Whether this id leads the round, and has yet to propose.
    wants_block: bool,
    /// Whether the precommit timeout, which ends the round, is running.
    ending: bool,
}

impl Engine {
    pub fn start(setup: Setup, cx: &mut Cx) -> Self {
        let app = App::new(setup.roster.clone());
        let params = Params {
            address: Address(setup.id),
            threshold_params: ThresholdParams::default(),
            value_payload: ValuePayload::ProposalOnly,
            enabled: true,
        };
        // Malachite is given no message of a later height, so its queue for those has size zero.
        let state = State::new(app.clone(), Number::INITIAL, app, params, 0, 0);
        let (herald, (backlog, this, now)) = (Herald::new(&setup, HERALD), Default::default());
        let mut engine = Self { setup, backlog, herald, state, this, now };
        engine.start_height(Number::INITIAL, cx);
        engine
    }

    pub fn height(&self) -> Number {
        self.state.height()
    }

    pub fn round(&self) -> Round {
        self.state.round()
    }

    /// The first round whose votes and blocks are still kept.
    pub fn oldest_round(&self) -> Round {
        number(self.round()).saturating_sub(1).into()
    }

    /// Stores a block and returns its digest, or `None` if the block is invalid. The block outlasts this step only if
    /// Malachite accepts a proposal of it.
    pub fn keep(&mut self, block: Block) -> Option<Digest> {
        let digest = block.is_valid().then(|| block.digest())?;
        self.this.blocks.insert(digest, block);
        Some(digest)
    }

    /// Runs Malachite on one input, and then does what it asked for.
    pub fn feed(&mut self, input: Input<App>, cx: &mut Cx) {
        let (setup, latest, mut requests) = (&self.setup, &self.this.latest, Vec::new());
        let result: Result<(), Error<App>> = process!(
            input: input,
            state: &mut self.state,
            metrics: &(),
            with: effect => Ok::<_, Infallible>(notary::answer(setup, with_latest_value(effect, latest), &mut requests))
        );
        debug_assert!(result.is_ok(), "only a wrong answer to an effect is an error: {result:?}");
        requests.into_iter().for_each(|request| self.carry_out(request, cx));
        self.find_latest();
        self.forward_lock(cx);
    }

    /// Ends a step: proposes, decides, and forgets what is no longer needed.
    pub fn finish_step(&mut self, cx: &mut Cx) {
        self.offer_work(cx);
        while let Some(proof) = self.decision() {
            let height = self.height();
            self.backlog.remove(&proof.block.0);
            cx.decide(proof.block.0.clone());
            cx.broadcast(Message::Decided(height.0));
            self.herald.keep(height.0, Message::Decision { height: height.0, proof }, cx);
            self.start_height(height.increment(), cx);
            self.offer_work(cx);
        }
        let (oldest, driver) = (self.oldest_round(), &mut self.state.driver);
        driver.votes_mut().prune_votes(oldest);
        let rounds = driver.proposals().all_rounds().range(oldest..);
        let proposals = rounds.flat_map(|(_, round)| round.get_proposals_and_validities());
        self.this.blocks.retain(|digest, _| proposals.clone().any(|(p, _)| p.value.0 == *digest));
    }

    fn start_height(&mut self, height: Number, cx: &mut Cx) {
        self.this = ThisHeight::default();
        // Give the height no target time, because with one Malachite would act on the system clock, which a replay
        // cannot reproduce.
        let (app, target_time) = (self.state.ctx.clone(), None);
        self.feed(
            Input::StartHeight(height, app, false, target_time, VoteExtensionPolicy::Disabled),
            cx,
        );
    }

    fn carry_out(&mut self, request: Effect<App>, cx: &mut Cx) {
        match request {
            Effect::CancelAllTimeouts(_) => {
                Alarm::ALL.into_iter().for_each(|alarm| cx.cancel_timer(alarm.timer()));
            }
            Effect::StartRound(..) => self.now = ThisRound::default(),
            Effect::GetValue(..) => self.now.wants_block = true,
            Effect::ScheduleTimeout(timeout, _) => match timeout.kind {
                TimeoutKind::Propose => self.now.wants_timeout = true,
                TimeoutKind::Prevote => Alarm::Prevote.set(self.setup.delta, cx),
                TimeoutKind::Precommit => self.end_round(timeout.round, cx),
                // Neither timer is needed: the host's links lose nothing, and the height has no target time.
                TimeoutKind::Rebroadcast | TimeoutKind::FinalizeHeight(_) => {}
            },
            Effect::PublishConsensusMsg(SignedConsensusMsg::Vote(vote), _) => {
                let Ballot { phase, value, signature, .. } = Ballot::of(&vote);
                self.broadcast(vote.round, Body::Vote(phase, value, signature), cx);
            }
            Effect::PublishConsensusMsg(SignedConsensusMsg::Proposal(proposal), _) => {
                self.publish(&proposal, cx);
            }
            // Send only the certificates that justify skipping to a round. `end_round` has already sent those that hold
            // a quorum of precommits.
            Effect::PublishLivenessMsg(LivenessMsg::SkipRoundCertificate(skip), _)
                if skip.cert_type == RoundCertificateType::Skip =>
            {
                let ballots = skip.votes(&self.state.ctx).map(|vote| Ballot::of(&vote)).collect();
                self.broadcast(skip.round, Body::Skip(ballots), cx);
            }
            Effect::CertVerifiedSyncValue(response, proposer, _) => {
                let (height, commit) = (self.height(), response.certificate);
                let (round, value) = (commit.round, Value(commit.value_id));
                let (valid_round, validity) = (Round::Nil, Validity::Valid);
                let value = ProposedValue { height, round, valid_round, proposer, value, validity };
                self.feed(Input::ProposedValue(value, ValueOrigin::Sync), cx);
            }
            Effect::Decide(commit, ..) => self.this.decision = Some(commit),
            // The other effects need no action. The host keeps the journal and the evidence. Prevotes are forwarded
            // with their block, in a proposal or a lock. A timeout need not be cancelled, because Malachite ignores one
            // whose step is over.
            _ => {}
        }
    }

    /// Starts the propose timeout and proposes a block, if Malachite has asked for them and there is something to
    /// order.
    fn offer_work(&mut self, cx: &mut Cx) {
        if !self.state.driver.step_is_propose() {
            return;
        }
        let (height, round, busy) = (self.height(), self.round(), !self.backlog.is_empty());
        if busy && mem::take(&mut self.now.wants_timeout) {
            Alarm::Propose.set(self.setup.delta, cx);
        }
        let latest = self.this.latest.as_ref().filter(|latest| Round::new(latest.round) < round);
        if !((busy || latest.is_some()) && mem::take(&mut self.now.wants_block)) {
            return;
        }
        if let Some(latest) = latest {
            // Given this block, Malachite would propose it as a new value, without its prevotes. So the adapter
            // broadcasts the proposal itself, and this id's Malachite receives it as every other id's does.
            let (value, pol_round) = (Value(latest.block.digest()), latest.round.into());
            let proposal =
                Proposal { height, round, value, pol_round, leader: Address(self.setup.id) };
            self.publish(&proposal.sign(&self.setup), cx);
        } else if let Some(digest) = self.keep(Block::fill(self.backlog.iter())) {
            self.feed(Input::Propose(LocallyProposedValue::new(height, round, Value(digest))), cx);
        }
    }

    /// Broadcasts this id's proposal with its block. In late rounds Malachite also asks to pass on other ids'
    /// proposals. Those are not sent, because `forward_lock` does the same job.
    fn publish(&mut self, proposal: &SignedProposal<App>, cx: &mut Cx) {
        let signature = Signature(proposal.signature);
        let body = match proposal.pol_round.as_u32() {
            _ if proposal.leader.0 != self.setup.id => None,
            None => {
                let block = self.this.blocks.get(&proposal.value.0);
                block.map(|block| Body::Propose(block.clone(), signature))
            }
            Some(earlier) => {
                self.this.latest.clone().filter(|l| l.round == earlier).map(|latest| {
                    self.keep(latest.block.clone());
                    Body::Repropose(latest, signature)
                })
            }
        };
        body.into_iter().for_each(|body| self.broadcast(proposal.round, body, cx));
    }

    /// Starts to end the round, now that a quorum has precommitted. Faulty ids may have sent their precommits to this
    /// id alone, so it broadcasts them all.
    fn end_round(&mut self, round: Round, cx: &mut Cx) {
        self.now.ending = true;
        Alarm::Precommit.set(self.setup.delta, cx);
        Alarm::LastCall.set(self.setup.delta, cx);
        let votes = self.state.driver.votes().per_round(round);
        let votes = votes.into_iter().flat_map(|votes| votes.received_votes());
        let precommits = votes.filter(|vote| vote.kind == VoteType::Precommit).map(Ballot::of);
        self.broadcast(round, Body::Ending(precommits.collect()), cx);
    }

    fn find_latest(&mut self) {
        for polka in self.state.driver.polka_certificates() {
            if self.this.latest.as_ref().is_none_or(|latest| Round::new(latest.round) < polka.round)
            {
                let votes =
                    polka.polka_signatures.iter().map(|vote| (vote.address, vote.signature));
                let found = self.certified(polka.round, polka.value_id, votes);
                self.this.latest = found.or(self.this.latest.take());
            }
        }
    }

    /// Broadcasts the latest block with a quorum of prevotes, once the round of this id's lock is ending. Leaders need
    /// it, because a locked id prevotes for no other block unless it is shown later prevotes.
    fn forward_lock(&mut self, cx: &mut Cx) {
        if let Some(locked) = &self.state.driver.round_state().locked
            && (self.now.ending || locked.round < self.round())
            && self.this.forwarded.replace(locked.round) < Some(locked.round)
            && let Some(latest) = self.this.latest.clone()
        {
            self.broadcast(self.round(), Body::Lock(latest), cx);
        }
    }

    fn decision(&self) -> Option<Certified> {
        let commit = self.this.decision.as_ref()?;
        let votes = commit.commit_signatures.iter().map(|vote| (vote.address, vote.signature));
        self.certified(commit.round, commit.value_id, votes)
    }

    /// Looks up the block with this digest, and joins it with the `votes` of `round`. `None` if the block is not
    /// stored.
    fn certified(
        &self,
        round: Round,
        digest: Digest,
        votes: impl Iterator<Item = (Address, [u8; 64])>,
    ) -> Option<Certified> {
        let block = self.this.blocks.get(&digest)?.clone();
        let signatures = votes.map(|(voter, bytes)| (voter.0, Signature(bytes))).collect();
        Some(Certified { round: number(round), block, signatures })
    }

    /// Broadcasts a message of this height, after forwarding the earlier decisions to the ids that may lack them. Links
    /// keep their order, so no id gets a correct id's message for a height that it has not reached.
    fn broadcast(&mut self, round: Round, body: Body, cx: &mut Cx) {
        let height = self.height().0;
        self.herald.flush(height - 1, cx);
        cx.broadcast(Message::Round { height, round: number(round), body });
    }
}

/// If `effect` is Malachite's request to sign a proposal of a block from an earlier round, substitutes the `latest`
/// block with a quorum of prevotes. A leader may propose what it likes, so this affects only liveness.
fn with_latest_value(mut effect: Effect<App>, latest: &Option<Certified>) -> Effect<App> {
    if let (Effect::SignProposal(proposal, _), Some(latest)) = (&mut effect, latest)
        && proposal.pol_round.is_defined()
    {
        proposal.value = Value(latest.block.digest());
        proposal.pol_round = latest.round.into();
    }
    effect
}
