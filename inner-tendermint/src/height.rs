//! Consensus on one block: the rules of the Tendermint paper's Algorithm 1, each marked with its line numbers there.
//!
//! [`Tendermint`](crate::Tendermint) runs one [`Height`] at a time. A *polka* is a quorum of prevotes for one block in
//! one round, and the *valid value* is the block of the latest polka that this id knows.

use std::{collections::BTreeMap, time::Duration};

use quit_enhance::parts::{Backlog, Block, Quorum, Referee};
use quit_enhance::{Batch, Context, Digest, PermissionedId, Setup};
use serde::{Deserialize, Serialize};

use crate::config::{Config, Timeout};
use crate::message::{Body, Certified, Message, Phase};
use crate::round::{Proposal, Round};

/// How many rounds are kept on each side of the current one. Forgetting an older round loses no decision: an id that
/// decides in that round forwards the proof, and if no id does, a later round decides.
const ROUNDS_KEPT: u64 = 4;

type Cx = Context<Message>;

/// The state that is kept from one height to the next.
pub(crate) struct Shared {
    pub config: Config,
    pub setup: Setup,
    pub referee: Referee,
    pub backlog: Backlog,
}

impl Shared {
    pub fn leader(&self, height: u64, round: u64) -> PermissionedId {
        self.setup.roster.leader((height - 1).wrapping_add(round))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Height {
    pub number: u64,
    pub round: u64,
    step: Step,
    progress: RoundProgress,
    locked: Option<(u64, Digest)>,
    valid: Option<Certified>,
    rounds: BTreeMap<u64, Round>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Step {
    Propose,
    Prevote,
    Precommit,
}

/// What this id has done in the current round, of the things that it does at most once in a round.
#[derive(Clone, Default, Serialize, Deserialize)]
struct RoundProgress {
    proposed: bool,
    /// Whether each [`Timeout`] has been started.
    timeouts: [bool; 3],
    /// The block that this id locked in this round, with its prevotes, until the lock has been broadcast.
    unshared_lock: Option<(Block, Quorum)>,
    /// When the precommit timeout runs out, once it has been started.
    ends_at: Duration,
    /// If this id left the last round early, when it would otherwise have entered this one.
    due_at: Duration,
}

impl Height {
    pub fn new(number: u64, cx: &mut Cx) -> Self {
        let (step, progress, rounds) = (Step::Propose, RoundProgress::default(), BTreeMap::new());
        let mut height =
            Self { number, round: 0, step, progress, locked: None, valid: None, rounds };
        height.start_round(0, cx);
        height
    }

    /// Line 11: starts a round.
    fn start_round(&mut self, round: u64, cx: &mut Cx) {
        self.share_lock(cx);
        self.round = round;
        self.step = Step::Propose;
        self.progress = RoundProgress::default();
        self.rounds = self.rounds.split_off(&round.saturating_sub(ROUNDS_KEPT));
        Timeout::ALL.into_iter().for_each(|timeout| cx.cancel_timer(timeout.timer()));
        cx.resume_all();
    }

    /// Takes in a message of this height. Call [`decision`](Self::decision) for its round next.
    pub fn receive(
        &mut self,
        from: PermissionedId,
        round: u64,
        body: Body,
        shared: &Shared,
        cx: &mut Cx,
    ) {
        match body {
            Body::Lock(block, quorum) => {
                _ = self.learn(Certified { round, block, quorum }, shared, cx)
            }
            Body::Ending(quorum) => self.receive_ending(round, quorum, shared, cx),
            _ if round.saturating_add(ROUNDS_KEPT) < self.round => {}
            _ if round > self.round.saturating_add(ROUNDS_KEPT) => {
                cx.pause(from, Message::Round { height: self.number, round, body });
            }
            _ => self.record(from, round, body, shared, cx),
        }
    }

    fn record(
        &mut self,
        from: PermissionedId,
        round: u64,
        body: Body,
        shared: &Shared,
        cx: &mut Cx,
    ) {
        let proposes =
            from == shared.leader(self.number, round) && self.at(round).proposal.is_none();
        let proposal = match body {
            Body::Vote(phase, value, signature) => {
                shared.referee.add(self.at(round).votes(phase), from, value, signature);
                None
            }
            Body::Propose(block) if proposes => Some(valid_if(block.is_valid(), block, None)),
            Body::Repropose(polka) if proposes => {
                let (block, earlier) = (polka.block.clone(), polka.round);
                let shown = earlier < round && self.learn_or_check(polka, shared, cx);
                Some(valid_if(shown, block, Some(earlier)))
            }
            _ => None,
        };
        let (roster, current) = (&shared.setup.roster, self.round);
        let state = self.at(round);
        state.proposal = state.proposal.take().or(proposal);
        state.hear(from, roster);
        // Line 55: skip to a later round once more than f of the weight has sent a message in it.
        if round > current && state.heard > roster.thresholds().faulty() {
            self.start_round(round, cx);
        }
    }

    /// Checks that `polka` is a genuine quorum of prevotes, and returns whether it is. If it is also from a later round
    /// than the valid value, it becomes the valid value.
    fn learn_or_check(&mut self, polka: Certified, shared: &Shared, cx: &mut Cx) -> bool {
        if self.is_newer_than_valid(&polka) {
            self.learn(polka, shared, cx)
        } else {
            self.is_polka(&polka, shared)
        }
    }

    /// Takes `polka` as the valid value if it is genuine and the latest known, and skips to its round if that is ahead.
    /// Returns whether it was taken.
    fn learn(&mut self, polka: Certified, shared: &Shared, cx: &mut Cx) -> bool {
        let taken = self.is_newer_than_valid(&polka) && self.is_polka(&polka, shared);
        if taken {
            if polka.round > self.round {
                self.start_round(polka.round, cx);
            }
            self.valid = Some(polka);
        }
        taken
    }

    fn is_newer_than_valid(&self, polka: &Certified) -> bool {
        self.valid.as_ref().is_none_or(|valid| valid.round < polka.round)
    }

    fn is_polka(&self, polka: &Certified, shared: &Shared) -> bool {
        let topic = Phase::Prevote.topic(self.number, polka.round);
        shared.referee.check(&polka.quorum, topic, polka.block.digest())
    }

    /// Lines 55 and 47, for a forwarded quorum of precommits: skips to the quorum's round if that is later, and starts
    /// the timeout that ends the round.
    fn receive_ending(&mut self, round: u64, quorum: Quorum, shared: &Shared, cx: &mut Cx) {
        let news = round > self.round || (round == self.round && !self.is_ending());
        if news && shared.referee.check_any(&quorum, Phase::Precommit.topic(self.number, round)) {
            if round > self.round {
                self.start_round(round, cx);
            }
            self.end_round(quorum, shared, cx);
        }
    }

    /// Line 49: the decided block with its proof, if this id has the block and a quorum has precommitted it in `round`.
    pub fn decision(&mut self, round: u64, shared: &mut Shared) -> Option<Certified> {
        let state = self.rounds.get_mut(&round)?;
        if state.precommits.total() < shared.setup.roster.thresholds().quorum() {
            return None;
        }
        let proposed = match &state.proposal {
            Some(Proposal::Valid { block, .. }) => Some(block),
            _ => None,
        };
        proposed.into_iter().chain(self.valid.as_ref().map(|valid| &valid.block)).find_map(
            |block| {
                let quorum = shared.referee.quorum(&mut state.precommits, block.digest())?;
                Some(Certified { round, block: block.clone(), quorum })
            },
        )
    }

    /// Applies every rule of the current round whose condition holds.
    pub fn act(&mut self, shared: &mut Shared, cx: &mut Cx) {
        if self.step == Step::Propose {
            self.propose(shared, cx);
            self.prevote(shared, cx);
        }
        self.find_polka(shared);
        if self.step == Step::Prevote {
            self.precommit(shared, cx);
        }
        if self.is_ending() {
            self.share_lock(cx);
        } else if let Some(state) = self.rounds.get_mut(&self.round)
            && let Some(quorum) = shared.referee.any_quorum(&mut state.precommits)
        {
            self.end_round(quorum, shared, cx);
        }
    }

    /// Lines 14 to 21: starts the propose timeout once a batch is waiting, and proposes if this id leads the round.
    fn propose(&mut self, shared: &Shared, cx: &mut Cx) {
        let busy = !shared.backlog.is_empty();
        if busy {
            self.schedule(Timeout::Propose, shared, cx);
        }
        if self.progress.proposed || shared.leader(self.number, self.round) != shared.setup.id {
            return;
        }
        let body = match &self.valid {
            Some(valid) if valid.round < self.round => Body::Repropose(valid.clone()),
            None if busy => Body::Propose(Block::fill(shared.backlog.iter())),
            _ => return,
        };
        self.progress.proposed = true;
        self.broadcast(body, cx);
    }

    /// Lines 22 and 28: prevotes for the proposal if it is valid and this id's lock allows it, and otherwise for nil. If the
    /// leader is silent, it does not wait for the propose timeout of line 57.
    fn prevote(&mut self, shared: &Shared, cx: &mut Cx) {
        let value = match self.rounds.get(&self.round).and_then(|state| state.proposal.as_ref()) {
            None if shared.backlog.is_empty() || !self.is_leader_silent(shared, cx) => return,
            None | Some(Proposal::Invalid) => None,
            Some(Proposal::Valid { digest, valid_round, .. }) => {
                let allows = |(round, locked)| locked == *digest || Some(round) <= *valid_round;
                self.locked.is_none_or(allows).then_some(*digest)
            }
        };
        self.vote(Phase::Prevote, value, shared, cx);
    }

    /// Lines 36, 42 and 43: a proposal that a quorum prevoted becomes the valid value.
    fn find_polka(&mut self, shared: &mut Shared) {
        if self.valid.as_ref().is_none_or(|valid| valid.round < self.round)
            && let Some(state) = self.rounds.get_mut(&self.round)
            && let Some(Proposal::Valid { block, digest, .. }) = &state.proposal
            && let Some(quorum) = shared.referee.quorum(&mut state.prevotes, *digest)
        {
            self.valid = Some(Certified { round: self.round, block: block.clone(), quorum });
        }
    }

    /// Lines 37 to 41, 44 and 34: on a polka, locks and precommits the block. On a quorum of nil prevotes, precommits
    /// nil. On any other quorum of prevotes, starts the prevote timeout.
    fn precommit(&mut self, shared: &Shared, cx: &mut Cx) {
        let quorum = shared.setup.roster.thresholds().quorum();
        if let Some(valid) = self.valid.clone().filter(|valid| valid.round == self.round) {
            let digest = valid.block.digest();
            self.locked = Some((self.round, digest));
            self.progress.unshared_lock = Some((valid.block, valid.quorum));
            self.vote(Phase::Precommit, Some(digest), shared, cx);
        } else if self.at(self.round).prevotes.weight(None) >= quorum {
            self.vote(Phase::Precommit, None, shared, cx);
        } else if self.at(self.round).prevotes.total() >= quorum {
            self.schedule(Timeout::Prevote, shared, cx);
        }
    }

    /// Line 47: on any quorum of precommits, starts the precommit timeout. It also starts the prevote timeout and
    /// forwards the precommits and this id's lock, as the crate's docs explain.
    fn end_round(&mut self, precommits: Quorum, shared: &Shared, cx: &mut Cx) {
        self.schedule(Timeout::Precommit, shared, cx);
        self.schedule(Timeout::Prevote, shared, cx);
        self.broadcast(Body::Ending(precommits), cx);
        self.share_lock(cx);
    }

    /// Starts the next round without waiting for the precommit timeout, if the leader is silent and a quorum has prevoted
    /// nil. That timeout is there to let locks spread, and no id can have locked in such a round. Returns whether it did.
    pub fn leave_void_round(&mut self, shared: &Shared, cx: &mut Cx) -> bool {
        let quorum = shared.setup.roster.thresholds().quorum();
        let is_void = self.is_ending()
            && self.is_leader_silent(shared, cx)
            && self.rounds.get(&self.round).is_some_and(|it| it.prevotes.weight(None) >= quorum);
        if is_void {
            let due_at = self.progress.ends_at;
            self.start_round(self.round.saturating_add(1), cx);
            self.progress.due_at = due_at;
        }
        is_void
    }

    fn is_leader_silent(&self, shared: &Shared, cx: &Cx) -> bool {
        cx.is_silent(shared.leader(self.number, self.round))
    }

    /// Lines 57, 61 and 65: casts the missing votes as nil, or after the precommit timeout starts the next round.
    pub fn time_out(&mut self, timeout: Timeout, shared: &Shared, cx: &mut Cx) {
        if timeout == Timeout::Precommit {
            return self.start_round(self.round.saturating_add(1), cx);
        }
        if self.step == Step::Propose {
            self.vote(Phase::Prevote, None, shared, cx);
        }
        if timeout == Timeout::Prevote && self.step == Step::Prevote {
            self.vote(Phase::Precommit, None, shared, cx);
        }
    }

    fn vote(&mut self, phase: Phase, value: Option<Digest>, shared: &Shared, cx: &mut Cx) {
        let signature = shared.referee.sign(phase.topic(self.number, self.round), value);
        self.broadcast(Body::Vote(phase, value, signature), cx);
        self.step = if phase == Phase::Prevote { Step::Prevote } else { Step::Precommit };
    }

    fn share_lock(&mut self, cx: &mut Cx) {
        if let Some((block, quorum)) = self.progress.unshared_lock.take() {
            self.broadcast(Body::Lock(block, quorum), cx);
        }
    }

    fn schedule(&mut self, timeout: Timeout, shared: &Shared, cx: &mut Cx) {
        if std::mem::replace(&mut self.progress.timeouts[timeout as usize], true) {
            return;
        }
        let mut length = shared.config.length(timeout, self.round, shared.setup.delta);
        match timeout {
            // The leader may not have left the last round early, so it gets all the time that it would have had.
            Timeout::Propose => {
                length = length.saturating_add(self.progress.due_at.saturating_sub(cx.now()))
            }
            Timeout::Prevote => {}
            Timeout::Precommit => self.progress.ends_at = cx.now().saturating_add(length),
        }
        cx.set_timer(timeout.timer(), length);
    }

    fn is_ending(&self) -> bool {
        self.progress.timeouts[Timeout::Precommit as usize]
    }

    fn broadcast(&self, body: Body, cx: &mut Cx) {
        cx.broadcast(Message::Round { height: self.number, round: self.round, body });
    }

    fn at(&mut self, round: u64) -> &mut Round {
        self.rounds.entry(round).or_insert_with(|| Round::new(self.number, round))
    }

    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.progress.unshared_lock.iter_mut().for_each(|(block, _)| block.visit(visit));
        self.valid.iter_mut().for_each(|valid| valid.block.visit(visit));
        self.rounds.values_mut().for_each(|round| round.visit(visit));
    }
}

fn valid_if(valid: bool, block: Block, valid_round: Option<u64>) -> Proposal {
    if valid {
        Proposal::Valid { digest: block.digest(), block, valid_round }
    } else {
        Proposal::Invalid
    }
}
