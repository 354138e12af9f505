//! The [`Protocol`] implementation, which runs one [`Height`] after another.
//!
//! It routes each message to the current height or buffers it for a later one, and forwards each decision to the ids
//! that missed it.

use std::time::Duration;

use quit_enhance::parts::{Backlog, Herald, Referee};
use quit_enhance::{Batch, Context, Input, PermissionedId, Protocol, Roster, Saved, Setup, Spec};

use crate::config::{Config, HERALD, HINT, Timeout};
use crate::future_heights::FutureHeights;
use crate::height::{Height, Shared};
use crate::message::{Certified, Message, Phase};
use crate::state::State;

/// First-round messages are buffered for this many heights after the current one. A message from further ahead pauses
/// its sender, and all that the sender sends later waits behind it. So an id must forward the proof that height h was
/// decided before it sends any message of a height above h plus this many.
const MAX_HEIGHTS_AHEAD: u64 = 3;

/// One id of the protocol.
pub struct Tendermint {
    shared: Shared,
    height: Height,
    future_heights: FutureHeights,
    herald: Herald<Message>,
}

impl Protocol for Tendermint {
    type Config = Config;
    type Message = Message;
    const SPEC: Spec = Spec::new("tendermint", 1).responsive().quiet_when_idle();

    fn liveness_bound(config: &Config, roster: &Roster, delta: Duration) -> Duration {
        config.liveness_bound(roster, delta)
    }

    fn start(config: &Config, setup: Setup, cx: &mut Context<Message>) -> Self {
        cx.take_hints(HINT);
        let (herald, referee) = (Herald::new(&setup, HERALD), Referee::new(&setup));
        let shared = Shared { config: *config, setup, referee, backlog: Backlog::default() };
        Self {
            shared,
            height: Height::new(1, cx),
            future_heights: FutureHeights::default(),
            herald,
        }
    }

    fn step(&mut self, input: Input<Message>, cx: &mut Context<Message>) {
        let mut decision = None;
        match input {
            Input::Batch { batch, .. } => self.shared.backlog.push(batch, cx.now()),
            Input::Message { from, message } => decision = self.receive(from, message, cx),
            Input::Timer(HERALD) => self.herald.on_timer(cx),
            Input::Timer(timer) => {
                let timeouts = Timeout::ALL.into_iter().filter(|timeout| timeout.timer() == timer);
                timeouts.for_each(|timeout| self.height.time_out(timeout, &self.shared, cx));
            }
            _ => {}
        }
        while let Some(proof) = decision {
            self.decide(proof, cx);
            decision = self.height.decision(0, &mut self.shared);
        }
        loop {
            if self.height.round > 0 {
                self.herald.flush(self.height.number, cx);
            }
            self.height.act(&mut self.shared, cx);
            if !self.height.leave_void_round(&self.shared, cx) {
                break;
            }
        }
    }

    fn visit_batches(message: &mut Message, visit: &mut dyn FnMut(&mut Batch)) {
        message.visit(visit);
    }

    fn save(&self) -> Option<Saved> {
        let Self { shared, height, future_heights, herald } = self;
        let Shared { config: _, setup: _, referee, backlog } = shared;
        Saved::new(State {
            barred: referee.barred(),
            backlog: backlog.clone(),
            height: height.clone(),
            future_heights: future_heights.clone(),
            herald: herald.clone(),
        })
    }

    fn restore(config: &Config, setup: Setup, saved: &Saved) -> Option<Self> {
        let State { barred, backlog, height, future_heights, herald } = saved.read()?;
        let referee = Referee::restore(&setup, &barred);
        let shared = Shared { config: *config, setup, referee, backlog };
        Some(Self { shared, height, future_heights, herald })
    }
}

impl Tendermint {
    /// Handles a message. Returns the proof of the current height's decision, if the message brings or completes one.
    fn receive(
        &mut self,
        from: PermissionedId,
        message: Message,
        cx: &mut Context<Message>,
    ) -> Option<Certified> {
        let current = self.height.number;
        match message {
            Message::Decided(height) => self.herald.hear(from, height),
            Message::Decision { height, proof } => {
                let topic = Phase::Precommit.topic(height, proof.round);
                let check = |proof: &Certified| {
                    height == current
                        && self.shared.referee.check(&proof.quorum, topic, proof.block.digest())
                };
                return Some(proof).filter(check);
            }
            Message::Round { height, .. } if height < current => {}
            Message::Round { height, round, body } if height == current => {
                // Handling this message may broadcast an `Ending` at once. Forward the pending proofs of decisions
                // first: an id that lacks them would pause the `Ending`, and the proofs would be stuck behind it.
                if round > 0 {
                    self.herald.flush(current, cx);
                }
                self.height.receive(from, round, body, &self.shared, cx);
                return self.height.decision(round, &mut self.shared);
            }
            Message::Round { height, round: 0, body } if height - current <= MAX_HEIGHTS_AHEAD => {
                self.future_heights.keep(from, height, body, &self.shared);
            }
            Message::Round { .. } => cx.pause(from, message),
        }
        None
    }

    /// Lines 51 to 54 of the Tendermint paper's Algorithm 1: decides the block and starts the next height.
    fn decide(&mut self, proof: Certified, cx: &mut Context<Message>) {
        let height = self.height.number;
        self.shared.backlog.remove(&proof.block.0);
        cx.decide(proof.block.0.clone());
        cx.broadcast(Message::Decided(height));
        self.herald.keep(height, Message::Decision { height, proof }, cx);
        self.herald.flush(height.saturating_sub(MAX_HEIGHTS_AHEAD), cx);
        self.height = Height::new(height + 1, cx);
        for (from, body) in self.future_heights.take(height + 1) {
            self.height.receive(from, 0, body, &self.shared, cx);
        }
    }
}
