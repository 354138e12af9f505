//! Packets from members and guests, to a live validator.
//!
//! An input is a [`Plot`] and then [`Move`]s.

mod adversary;
mod inner;
mod seeds;

use certify::{Sequence, Vote};
use epoch_compiler::Packet;
use epoch_compiler::wire::{Envelope, Frame, Header};
use log_core::Batch;
use serde::{Deserialize, Serialize};

use crate::chain::cast::{self, DELTA, EVERYONE, FAULTY, GUEST, MEMBERS, SUBJECT};
use crate::chain::{Premises, Scene, Stopped, Subject};
use crate::{corpus, forger::BLANK};
use adversary::Adversary;
use inner::Inner;
pub(crate) use seeds::fork_moves;
pub use seeds::seeds;

const MAX_MOVES: usize = 48;

#[derive(Serialize, Deserialize)]
struct Plot {
    scene: Scene,
    /// Whether the adversary has every member but the subject, and not just one.
    coalition: bool,
}

/// Frames pile up, in one packet for each run of them from one sender, until a move delivers them.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Move {
    /// A frame, with the adversary's signatures made valid.
    Signed(u8, Frame),
    /// A message of the protocol, signed likewise, as the next in its stream and with its batches behind it.
    Inner(u8, Inner),
    /// A frame as it is.
    Verbatim(u8, Frame),
    /// Any bytes, after the header.
    Bytes(u8, Vec<u8>),
    /// A new packet, whose header claims this checkpoint, this many recoveries and a tip of this byte.
    Claim(u8, Sequence, u32, u8),
    /// A whole packet.
    Packet(u8, Vec<u8>),
    /// A client's transaction.
    Submit(Vec<u8>),
    /// Delivers, and lets this many Δ pass.
    Wait(u8),
    /// Delivers, and goes on with the recorded run for this many steps.
    Resume(u8),
    /// Delivers, and has the adversary's members vote for and confirm what the subject has signed.
    Second,
    /// Delivers, and opens the subject again.
    Restart,
}

/// Plays the moves in an input.
pub fn run(input: &[u8]) {
    let Ok((Plot { scene, coalition }, moves)) = postcard::take_from_bytes(input) else { return };
    _ = play(scene, coalition, corpus::items(moves)).and_then(|mut subject| subject.catch_up());
}

/// The subject after these moves.
pub(crate) fn play(
    scene: Scene,
    coalition: bool,
    moves: impl IntoIterator<Item = Move>,
) -> Result<Subject, Stopped> {
    let premises = Premises { minority: !coalition, intact: true, guarded: true };
    let mut game =
        Game { subject: Subject::live(scene, premises)?, coalition, packets: Vec::new() };
    moves.into_iter().take(MAX_MOVES).try_for_each(|next| game.make(next))?;
    game.deliver()?;
    Ok(game.subject)
}

struct Game {
    subject: Subject,
    coalition: bool,
    packets: Vec<Packet>,
}

impl Game {
    fn make(&mut self, next: Move) -> Result<(), Stopped> {
        match next {
            Move::Signed(from, frame) => self.sign(self.sender(from), frame),
            Move::Inner(from, message) => self.speak(self.sender(from), message),
            Move::Verbatim(from, frame) => self.send(self.sender(from), &corpus::encode(&frame)),
            Move::Bytes(from, bytes) => self.send(self.sender(from), &bytes),
            Move::Claim(from, sequence, recoveries, tip) => {
                let header =
                    Header { sequence, recoveries, tip: [tip; 16], ..self.subject.header() };
                self.begin(self.sender(from), header.with([]));
            }
            Move::Packet(from, bytes) => self.begin(self.sender(from), bytes),
            Move::Submit(transaction) => _ = self.subject.validator.submit(&transaction),
            Move::Wait(deltas) => self.deliver()?.wait(DELTA * deltas.into())?,
            Move::Resume(steps) => self.deliver()?.resume(usize::from(steps % 32))?,
            Move::Second => {
                let signed: Vec<_> = self.deliver()?.signed().collect();
                let members = (0..MEMBERS).filter(|who| self.adversary().holds(*who));
                for who in members.collect::<Vec<_>>() {
                    for checkpoint in &signed {
                        let vote = Vote { checkpoint: *checkpoint, signature: BLANK };
                        self.sign(who, Frame::Vote(vote));
                        self.sign(who, Frame::Confirm(vote));
                    }
                }
            }
            Move::Restart => self.deliver()?.restart()?,
        }
        Ok(())
    }

    fn adversary(&self) -> Adversary<'_> {
        Adversary { subject: &self.subject, coalition: self.coalition }
    }

    /// Links are authenticated, so the adversary speaks only as a guest or as a member of its own.
    fn sender(&self, number: u8) -> usize {
        let who = usize::from(number) % EVERYONE;
        if who >= GUEST || self.adversary().holds(who) { who } else { FAULTY }
    }

    fn sign(&mut self, who: usize, mut frame: Frame) {
        self.adversary().frame(who, &mut frame);
        self.send(who, &corpus::encode(&frame));
    }

    fn speak(&mut self, who: usize, mut message: Inner) {
        let epoch = self.subject.validator.epoch();
        let member = epoch.committee().member(&cast::id(who));
        let from = member.and_then(|member| epoch.committee().ids_of(member).next());
        let (epoch, from) = (epoch.number(), from.unwrap_or(stake::PermissionedId(FAULTY as u32)));
        message.forge(&self.adversary(), from);
        let (body, batches) = message.hollow();
        let digests = batches.iter().map(Batch::digest).collect();
        let envelope = Envelope { from, to: None, body: body.into(), batches: digests };
        let after = self.subject.next_in_stream(cast::id(who));
        let message = Frame::Message { epoch, after, number: after.saturating_add(1), envelope };
        for frame in [message].into_iter().chain(batches.into_iter().map(Frame::Fetched)) {
            self.send(who, &corpus::encode(&frame));
        }
    }

    fn send(&mut self, who: usize, bytes: &[u8]) {
        match self.packets.last_mut().filter(|packet| packet.from == cast::id(who)) {
            Some(packet) => packet.bytes.extend_from_slice(bytes),
            None => self.begin(who, [&self.subject.header().with([]), bytes].concat()),
        }
    }

    fn begin(&mut self, who: usize, bytes: Vec<u8>) {
        self.packets.push(Packet { from: cast::id(who), to: cast::id(SUBJECT), bytes });
    }

    fn deliver(&mut self) -> Result<&mut Subject, Stopped> {
        if !self.packets.is_empty() {
            self.subject.step(std::mem::take(&mut self.packets))?;
        }
        Ok(&mut self.subject)
    }
}
