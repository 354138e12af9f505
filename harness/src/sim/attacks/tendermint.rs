//! Attacks on Tendermint.

use std::collections::BTreeSet;

use inner_tendermint::Tendermint;
use inner_tendermint::message::{Body, Certified, Message, Phase};
use quit_enhance::parts::Block;
use quit_enhance::{Context, Digest, Effect, Input, PermissionedId};
use rand::RngExt;

use super::forgery::{Scrapbook, junk_block, some_ids, two_faced};
use super::wrapper::{Means, Schemer};

type Cx = Context<Message>;

fn vote(
    means: &Means,
    (height, round): (u64, u64),
    phase: Phase,
    value: Option<Digest>,
) -> Message {
    let signature = means.setup.keys.sign(&phase.topic(height, round).statement(value));
    Message::Round { height, round, body: Body::Vote(phase, value, signature) }
}

/// As leader it proposes two blocks, whatever is locked. It tells each id that it votes as that id does,
/// and forwards nothing.
#[derive(Default)]
pub(crate) struct Equivocate {
    answered: BTreeSet<(PermissionedId, u64, u64, u8)>,
}

impl Schemer<Tendermint> for Equivocate {
    fn hear(
        &mut self,
        input: Input<Message>,
        means: &mut Means,
        cx: &mut Cx,
    ) -> Option<Input<Message>> {
        if let Input::Message { from, message: Message::Round { height, round, body } } = &input
            && let Body::Vote(phase, value, _) = body
            && self.answered.insert((*from, *height, *round, *phase as u8))
        {
            cx.send(*from, vote(means, (*height, *round), *phase, *value));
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
    votes: Scrapbook,
    /// The first proposal at the latest height.
    first: Option<(u64, u64, Block)>,
}

impl Forge {
    fn bogus(&self, phase: Phase, (height, round): (u64, u64), means: &mut Means) -> Certified {
        let block = junk_block(means);
        Certified {
            round,
            quorum: self.votes.bogus(phase.topic(height, round), block.digest(), means),
            block,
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
                    if self.first.as_ref().is_none_or(|first| first.0 < *height) =>
                {
                    self.first = Some((*height, *round, block.clone()));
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
                let polka = match self
                    .first
                    .clone()
                    .filter(|first| first.0 == height && means.rng.random_bool(0.5))
                {
                    Some((_, round, block)) => Certified {
                        round,
                        quorum: self
                            .votes
                            .real(Phase::Prevote.topic(height, round), block.digest()),
                        block,
                    },
                    None => self.bogus(Phase::Prevote, (height, round - 1), means),
                };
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
        some_ids(means).into_iter().for_each(|to| cx.send(to, message.clone()));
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
                let [higher, later] =
                    [(); 2].map(|()| [0, 1, 4, 1 << 40, u64::MAX][means.rng.random_range(0..5)]);
                let (height, round) = (height.saturating_add(higher), round.saturating_add(later));
                let others = means.setup.roster.ids().filter(|id| *id != means.setup.id);
                others.for_each(|id| {
                    cx.send(id, Message::Round { height, round, body: body.clone() })
                });
            }
        }
    }
}
