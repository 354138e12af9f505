//! Attacks on Tendermint.

use inner_tendermint::Tendermint;
use inner_tendermint::message::{Body, Certified, Message, Phase};
use quit_enhance::parts::Block;
use quit_enhance::{Context, Effect, Input, PermissionedId};
use rand::RngExt;

use super::forgery::{SeenVotes, VoteEchoer, ahead, others, tell_some, two_faced};
use super::wrapper::{Means, Schemer};

type Cx = Context<Message>;

/// As leader it proposes two blocks, whatever is locked. It tells each id that it votes as that id does,
/// and forwards nothing.
#[derive(Default)]
pub(crate) struct Equivocate(VoteEchoer);

impl Schemer<Tendermint> for Equivocate {
    fn hear(
        &mut self,
        input: Input<Message>,
        means: &mut Means,
        cx: &mut Cx,
    ) -> Option<Input<Message>> {
        if let Input::Message { from, message: Message::Round { height, round, ref body } } = input
            && let Body::Vote(phase, value, _) = *body
            && let Some(signature) = self.0.agree(from, phase.topic(height, round), value, means)
        {
            let body = Body::Vote(phase, value, signature);
            cx.send(from, Message::Round { height, round, body });
        }
        Some(input)
    }

    fn speak(
        &mut self,
        _: Option<PermissionedId>,
        message: Message,
        means: &mut Means,
        cx: &mut Cx,
    ) {
        match message {
            Message::Round {
                height,
                round,
                body: Body::Propose(block) | Body::Repropose(Certified { block, .. }),
            } => {
                for (to, block) in two_faced(block, means) {
                    cx.send(to, Message::Round { height, round, body: Body::Propose(block) });
                }
            }
            own => cx.send(means.setup.id, own),
        }
    }
}

/// It spoils rounds so that some ids lock and others do not, and then offers forged and stale
/// certificates as proposals, locks, endings and decisions.
#[derive(Default)]
pub(crate) struct Forge {
    votes: SeenVotes,
    /// The first proposal at the latest height.
    first: Option<Proposal>,
}

struct Proposal {
    height: u64,
    round: u64,
    block: Block,
}

impl Forge {
    fn bogus(&self, phase: Phase, (height, round): (u64, u64), means: &mut Means) -> Certified {
        let (block, quorum) = self.votes.bogus_block(phase.topic(height, round), means);
        Certified { round, block, quorum }
    }

    /// What to propose again in `round`: the first proposal with its real prevotes, or a forgery.
    fn polka(&self, height: u64, round: u64, means: &mut Means) -> Certified {
        match &self.first {
            Some(first) if first.height == height && means.rng.random_bool(0.5) => {
                let (round, block) = (first.round, first.block.clone());
                let quorum = self.votes.real(Phase::Prevote.topic(height, round), block.digest());
                Certified { round, block, quorum }
            }
            _ => self.bogus(Phase::Prevote, (height, round - 1), means),
        }
    }
}

impl Schemer<Tendermint> for Forge {
    fn hear(&mut self, input: Input<Message>, _: &mut Means, _: &mut Cx) -> Option<Input<Message>> {
        if let Input::Message { from, message: Message::Round { height, round, body } } = &input {
            match body {
                Body::Vote(phase, value, signature) => {
                    self.votes.keep(phase.topic(*height, *round), *from, *value, *signature)
                }
                Body::Propose(block)
                    if self.first.as_ref().is_none_or(|first| first.height < *height) =>
                {
                    self.first =
                        Some(Proposal { height: *height, round: *round, block: block.clone() });
                }
                _ => {}
            }
        }
        Some(input)
    }

    fn speak(
        &mut self,
        to: Option<PermissionedId>,
        message: Message,
        means: &mut Means,
        cx: &mut Cx,
    ) {
        let Message::Round { height, round, body } = &message else {
            return cx.perform(Effect::Send { to, message });
        };
        let (height, round) = (*height, *round);
        let say = |round, body| Message::Round { height, round, body };
        match body {
            Body::Propose(_) | Body::Repropose(_) if round > 0 => {
                let polka = self.polka(height, round, means);
                return cx.broadcast(say(round, Body::Repropose(polka)));
            }
            Body::Vote(Phase::Prevote, ..) => {
                let later = round + means.rng.random_range(0..3);
                let Certified { block, quorum, .. } =
                    self.bogus(Phase::Prevote, (height, later), means);
                cx.broadcast(say(later, Body::Lock(block, quorum)));
                cx.broadcast(say(
                    later,
                    Body::Ending(self.bogus(Phase::Precommit, (height, later), means).quorum),
                ));
                cx.broadcast(Message::Decision {
                    height,
                    proof: self.bogus(Phase::Precommit, (height, round), means),
                });
            }
            _ => {}
        }
        tell_some(&message, means, cx);
    }
}

/// With each real prevote it sends votes for far rounds and heights.
#[derive(Default)]
pub(crate) struct FarAhead;

impl Schemer<Tendermint> for FarAhead {
    fn speak(
        &mut self,
        to: Option<PermissionedId>,
        message: Message,
        means: &mut Means,
        cx: &mut Cx,
    ) {
        cx.perform(Effect::Send { to, message: message.clone() });
        if let Message::Round { height, round, body: body @ Body::Vote(Phase::Prevote, ..) } =
            message
        {
            for _ in 0..8 {
                let (height, round) = (ahead(height, 4, means), ahead(round, 4, means));
                for id in others(means) {
                    cx.send(id, Message::Round { height, round, body: body.clone() });
                }
            }
        }
    }
}
