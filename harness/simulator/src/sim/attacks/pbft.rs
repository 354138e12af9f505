//! Attacks on PBFT.

use inner_pbft::Pbft;
use inner_pbft::message::{Certified, History, Message, Phase, Place, Stable};
use quit_enhance::{Context, Digest, Effect, Input, PermissionedId};
use rand::RngExt;

use super::forgery::{SeenVotes, VoteEchoer, ahead, others, tell_some, two_faced};
use super::wrapper::{Means, Schemer};

type Cx = Context<Message>;

/// As primary it gives one sequence number two blocks. It tells each replica that it votes as that
/// replica does, and forwards nothing.
#[derive(Default)]
pub(crate) struct Equivocate(VoteEchoer);

impl Schemer<Pbft> for Equivocate {
    fn hear(
        &mut self,
        input: Input<Message>,
        means: &mut Means,
        cx: &mut Cx,
    ) -> Option<Input<Message>> {
        if let Input::Message { from, message: Message::Vote(phase, place, digest, _) } = input
            && let Some(signature) = self.0.agree(from, phase.topic(place), Some(digest), means)
        {
            cx.send(from, Message::Vote(phase, place, digest, signature));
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
        match message {
            Message::PrePrepare(place, block) => {
                two_faced(block, means)
                    .into_iter()
                    .for_each(|(to, block)| cx.send(to, Message::PrePrepare(place, block)));
            }
            Message::Vote(..) | Message::Decision(_) | Message::Stable(_) => {
                cx.send(means.setup.id, message)
            }
            _ => cx.perform(Effect::Send { to, message }),
        }
    }
}

/// It lets only some replicas prepare, and then hides or forges what was prepared in view changes and
/// new views. It also offers forged checkpoints and decisions.
#[derive(Default)]
pub(crate) struct Forge(SeenVotes);

impl Forge {
    fn bogus(&self, phase: Phase, place: Place, means: &mut Means) -> Certified {
        let (block, quorum) = self.0.bogus_block(phase.topic(place), means);
        Certified { place, block, quorum }
    }

    fn bogus_stable(&self, sequence: u64, means: &mut Means) -> Stable {
        let log = Digest(means.rng.random());
        Stable { sequence, log, quorum: self.0.bogus(Stable::topic(sequence), log, means) }
    }

    fn falsify(&self, history: &mut History, view: u64, means: &mut Means) {
        match means.rng.random_range(0..4) {
            0 => history.prepared.clear(),
            1 => {
                *history = History {
                    stable: self.bogus_stable(history.stable.sequence + 16, means),
                    prepared: Vec::new(),
                }
            }
            2 => history.prepared.iter_mut().for_each(|prepared| prepared.place.view = view - 1),
            _ => history.prepared.iter_mut().for_each(|prepared| {
                *prepared =
                    self.bogus(Phase::Prepare, Place { view: view - 1, ..prepared.place }, means);
            }),
        }
    }
}

impl Schemer<Pbft> for Forge {
    fn hear(&mut self, input: Input<Message>, _: &mut Means, _: &mut Cx) -> Option<Input<Message>> {
        if let Input::Message { from, message: Message::Vote(phase, place, digest, signature) } =
            input
        {
            self.0.keep(phase.topic(place), from, Some(digest), signature);
        }
        Some(input)
    }

    fn speak(
        &mut self,
        to: Option<PermissionedId>,
        mut message: Message,
        means: &mut Means,
        cx: &mut Cx,
    ) {
        match &mut message {
            Message::ViewChange(change) => {
                self.falsify(&mut change.history, change.view, means);
                change.signature =
                    means.setup.keys.sign(&change.history.summary().statement(change.view));
            }
            Message::NewView(start) => self.falsify(&mut start.history, start.view, means),
            Message::Vote(Phase::Commit, place, ..) => {
                cx.broadcast(Message::Decision(self.bogus(Phase::Commit, *place, means)));
                cx.broadcast(Message::Stable(
                    self.bogus_stable(place.sequence.next_multiple_of(16), means),
                ));
            }
            _ => {}
        }
        match message {
            Message::PrePrepare(..) | Message::Vote(..) => tell_some(&message, means, cx),
            _ => cx.perform(Effect::Send { to, message }),
        }
    }
}

/// With each real prepare it sends votes and notices for far views and sequence numbers.
#[derive(Default)]
pub(crate) struct FarAhead;

impl Schemer<Pbft> for FarAhead {
    fn speak(
        &mut self,
        to: Option<PermissionedId>,
        message: Message,
        means: &mut Means,
        cx: &mut Cx,
    ) {
        cx.perform(Effect::Send { to, message: message.clone() });
        if let Message::Vote(Phase::Prepare, place, digest, signature) = message {
            for _ in 0..4 {
                let view = ahead(place.view, 32, means);
                let place = Place { view, sequence: ahead(place.sequence, 32, means) };
                for id in others(means) {
                    cx.send(id, Message::Leave(place.view));
                    cx.send(id, Message::Checkpoint(place.sequence, digest, signature));
                    cx.send(id, Message::Vote(Phase::Commit, place, digest, signature));
                }
            }
        }
    }
}
