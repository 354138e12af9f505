//! What faulty validators do. Each runs a real `Validator`, with another protocol inside it, with its
//! packets tampered with, or twice over.

mod censor;
mod double_vote;
mod flood;
mod forgery;
mod garbage;
pub(crate) mod pbft;
mod replay;
mod rush;
pub(crate) mod tendermint;
#[cfg(test)]
mod tests;
mod withhold;
mod wrapper;

use std::collections::BTreeMap;

use certify::{Certificate, Checkpoint, EpochCommittee, Round, Signature, ValidatorId};
use epoch_compiler::wire::{Frame, Header};
use epoch_compiler::{Identity, Output, Packet, Registry, Validator, ledger::Ledger};
use log_core::Batch;
use protocol_kit::internal::random::Rng;
use rand::RngExt;
use stake::MemberIndex;

use crate::{
    InputError,
    catalog::Listing,
    world::{Lineup, World},
};
pub(crate) use censor::{Censor, Slow};
pub use wrapper::{Means, Schemer, Wrapped};

/// Rewrites a faulty validator's traffic.
pub(crate) trait Tamper {
    fn hear(&mut self, _packet: &Packet) {}
    fn speak(&mut self, output: &mut Output, view: &View);
}

/// What a faulty validator knows of itself.
pub(crate) struct View<'a> {
    pub world: &'a World,
    pub actor: usize,
    pub validator: &'a Validator<Ledger>,
}

impl View<'_> {
    fn identity(&self) -> &Identity {
        &self.world.actors[self.actor].identity
    }

    fn header(&self) -> Header {
        Header::new(&self.world.chain, self.validator.sequence())
    }

    fn packet(&self, to: ValidatorId, frames: &[Frame]) -> Packet {
        Packet { from: self.identity().id, to, bytes: self.header().with(frames) }
    }

    /// One packet with these frames for each correct process.
    fn to_all(&self, frames: &[Frame]) -> Vec<Packet> {
        let correct = self.world.actors.iter().filter(|actor| !actor.faulty);
        correct.map(|actor| self.packet(actor.identity.id, frames)).collect()
    }

    fn anyone(&self, rng: &mut Rng) -> ValidatorId {
        self.world.actors[rng.random_range(0..self.world.actors.len())].identity.id
    }
}

/// A batch that no client made.
fn junk(anchor: u64, rng: &mut Rng) -> Batch {
    let transaction = [[0xfe; 8], rng.random()].concat();
    Batch::of_transactions(anchor, [transaction]).expect("sixteen bytes fit")
}

/// A certificate with just these signatures, whether or not they are valid or needed.
pub(super) fn certificate(
    (checkpoint, round): (Checkpoint, Round),
    signatures: &BTreeMap<MemberIndex, Signature>,
    epoch: &EpochCommittee,
) -> Certificate {
    let mut bitmap = vec![0_u8; epoch.committee().size().div_ceil(8)];
    for member in signatures.keys() {
        bitmap[member.index() / 8] |= 1 << (member.index() % 8);
    }
    // `certify` only builds valid certificates with the fewest signers, so this goes through the encoding.
    let fields = (checkpoint, round, bitmap, signatures.values().collect::<Vec<_>>());
    let encoded = postcard::to_stdvec(&fields).expect("plain data encodes");
    postcard::from_bytes(&encoded).expect("these are the fields of a certificate")
}

pub(super) fn frames(packet: &Packet) -> impl Iterator<Item = Frame> {
    packet.read().into_iter().flat_map(|(_, frames)| frames)
}

/// Removes the frames that `keep` refuses, and changes nothing else.
pub(super) fn retain_frames(packet: &mut Packet, keep: impl FnMut(&Frame) -> bool) {
    let Some((header, frames)) = packet.read() else { return };
    let kept: Vec<_> = frames.filter(keep).collect();
    packet.bytes = header.with(&kept);
}

#[doc(hidden)]
pub const FORK: &str = "fork";

type MakeTamper = fn(Rng) -> Box<dyn Tamper>;

#[derive(Clone)]
pub(crate) struct Attack {
    pub name: &'static str,
    /// How many validators run with each faulty key.
    pub copies: usize,
    /// What they run in place of the protocol.
    pub registry: Option<Registry>,
    pub tamper: Option<MakeTamper>,
    /// How many transactions the faulty submit for each one from a client, to keep the chain busy or to make the
    /// twins' logs differ.
    pub decoys: u32,
    /// Whether the network is split too, with more than the tolerated stake.
    pub splits: bool,
}

impl Attack {
    /// Faulty validators that behave as the correct do, unless other fields are changed.
    pub const fn named(name: &'static str) -> Self {
        Self { name, copies: 1, registry: None, tamper: None, decoys: 0, splits: false }
    }

    fn tampering(name: &'static str, tamper: MakeTamper) -> Self {
        Self { tamper: Some(tamper), ..Self::named(name) }
    }

    pub fn impostor(name: &'static str, registry: Registry) -> Self {
        Self { registry: Some(registry), decoys: 1, ..Self::named(name) }
    }
}

/// Every attack on this protocol.
pub(crate) fn all(listing: &Listing) -> Vec<Attack> {
    let generic = [
        Attack { copies: 0, ..Attack::named("silent") },
        Attack { copies: 2, decoys: 1, ..Attack::named("twins") },
        Attack { decoys: 1, ..Attack::tampering("withhold", withhold::new) },
        Attack::tampering("replay", replay::new),
        Attack::tampering("garbage", garbage::new),
        Attack::tampering("flood", flood::new),
        Attack::tampering("rush", rush::new),
        Attack::tampering("double-vote", double_vote::new),
        Attack { copies: 2, decoys: 1, splits: true, ..Attack::named(FORK) },
    ];
    generic.into_iter().chain(listing.attacks.iter().cloned()).collect()
}

/// The attack with this name on the first protocol. It goes on after a switch, if the next has one too.
pub(crate) fn find(lineup: &Lineup, name: &str) -> Result<Attack, InputError> {
    let on_each: Vec<_> = lineup.protocols.iter().map(|(listing, _)| all(listing)).collect();
    let Some(attack) = on_each[0].iter().find(|attack| attack.name == name) else {
        let known: Vec<_> = on_each[0].iter().map(|attack| attack.name).collect();
        let reason = format!("{name:?} is not one of: {}", known.join(", "));
        return Err(InputError::setting("attack", reason));
    };
    let named = on_each.iter().flatten().filter(|attack| attack.name == name);
    let impostors = named.filter_map(|attack| attack.registry.as_ref());
    let registry = impostors.fold(lineup.registry.clone(), Registry::with_all);
    Ok(Attack { registry: Some(registry), ..attack.clone() })
}
