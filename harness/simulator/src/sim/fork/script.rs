//! Scripts: what the faulty do together, beside what their twins do.

use std::time::Duration;

use certify::{EpochCommittee, ValidatorId};
use epoch_compiler::wire::{Frame, Header};
use epoch_compiler::{Identity, Output, Packet, Validator, ledger::Ledger};
use protocol_kit::internal::random::{self, Rng};
use rand::{RngExt, seq::SliceRandom};
use stake::MemberIndex;

use super::{proofs::Proofs, splits::Split};
use crate::{sim::node::Node, world::World};

/// One part of an attack. It sees everything, but signs only with faulty keys.
pub(super) trait Script {
    /// Called with each output of a correct process, before its packets leave.
    fn observe(&mut self, _process: usize, _output: &Output, _scene: &mut Scene) {}

    /// Called after each moment of the run.
    fn act(&mut self, _scene: &mut Scene) {}
}

/// What a script asks the simulator to do.
pub(super) enum Effect {
    /// The packet arrives at exactly this time, whatever the state of the network.
    Deliver {
        at: Duration,
        packet: Packet,
    },
    Split(Split),
    HealFirstSplit,
    /// Nobody submits a transaction until this time.
    IdleUntil(Duration),
    Note(String),
}

/// What a script can see, and the effects that it has asked for. A process is a place in `World::actors`.
pub(super) struct Scene<'a> {
    pub now: Duration,
    pub world: &'a World,
    pub nodes: &'a [Node],
    /// The side of each process.
    pub sides: &'a [bool],
    pub is_split: bool,
    /// Whether correct processes have output conflicting logs, or one holds a proof.
    pub has_forked: bool,
    pub proofs: &'a Proofs,
    pub rng: &'a mut Rng,
    pub effects: Vec<Effect>,
}

/// A faulty member of an epoch.
#[derive(Clone, Copy)]
pub(super) struct Signer<'a> {
    pub member: MemberIndex,
    pub identity: &'a Identity,
}

/// The faulty members that scripts can sign for: all of them, unless key erasure has replaced their first keys.
pub(super) fn signers<'a>(epoch: &EpochCommittee, world: &'a World) -> Vec<Signer<'a>> {
    let signers = epoch.committee().members().filter_map(|(member, id, _)| {
        let actor = &world.actors[*world.places.get(id)?];
        let has_key = epoch.members().keys(member)?.signing == actor.identity.signing_key.public();
        (actor.faulty && has_key).then_some(Signer { member, identity: &actor.identity })
    });
    signers.collect()
}

impl<'a> Scene<'a> {
    /// Δ′. It is zero without EAAC, where no script that needs it runs.
    pub fn delta_prime(&self) -> Duration {
        self.world.genesis.params.eaac.unwrap_or_default()
    }

    /// Each correct process that is up and awake, with its validator.
    pub fn correct(&self) -> impl Iterator<Item = (usize, &'a Validator<Ledger>)> + use<'a> {
        let world = self.world;
        let awake =
            self.nodes.iter().filter(move |node| !world.actors[node.actor].faulty && !node.asleep);
        awake.filter_map(|node| Some((node.actor, node.validator.as_deref()?)))
    }

    pub fn correct_members(&self, epoch: &EpochCommittee) -> Vec<usize> {
        let ids = epoch.committee().members().map(|(_, id, _)| id);
        ids.filter(|id| !self.world.is_faulty(id)).map(|id| self.world.places[id]).collect()
    }

    /// At least one of the correct members, and not all of them if there are several.
    pub fn some_correct_members(&mut self, epoch: &EpochCommittee) -> Vec<usize> {
        let mut members = self.correct_members(epoch);
        members.shuffle(self.rng);
        members.truncate(self.rng.random_range(1..members.len().max(2)));
        members
    }

    /// A time near `deadline`: up to 2Δ before it, exactly on it, or just after it.
    pub fn near(&mut self, deadline: Duration) -> Duration {
        let early = deadline.saturating_sub(random::up_to(self.rng, self.world.delta() * 2));
        random::pick(self.rng, [early, early, deadline, deadline + Duration::from_nanos(1)])
    }

    /// Has a faulty member of `epoch` that is not dust give `frames` to each of these correct processes.
    pub fn deliver(
        &mut self,
        epoch: &EpochCommittee,
        at: Duration,
        to: &[usize],
        frames: &[Frame],
    ) {
        let mut ids = epoch.committee().members().map(|(_, id, _)| *id);
        if let Some(from) = ids.find(|id| self.world.is_faulty(id) && !self.world.is_dust(id)) {
            self.deliver_from(from, at, to, frames);
        }
    }

    pub fn deliver_from(
        &mut self,
        from: ValidatorId,
        at: Duration,
        to: &[usize],
        frames: &[Frame],
    ) {
        let bytes = encode(self.world, frames);
        for process in to {
            let to = self.world.actors[*process].identity.id;
            let packet = Packet { from, to, bytes: bytes.clone() };
            self.effects.push(Effect::Deliver { at: at.max(self.now), packet });
        }
    }

    pub fn note(&mut self, note: impl Into<String>) {
        self.effects.push(Effect::Note(note.into()));
    }
}

/// The bytes of a packet. Its header claims no checkpoint, and so tells the receiver nothing.
pub(super) fn encode(world: &World, frames: &[Frame]) -> Vec<u8> {
    Header::new(&world.chain, Default::default()).with(frames)
}
