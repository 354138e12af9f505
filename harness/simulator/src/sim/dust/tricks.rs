//! The ways in which a member can cost a correct process memory, work or disk, and the frames for each.

use std::{collections::VecDeque, sync::Arc};

use certify::{Checkpoint, Collector, Epoch, Sequence, Signature, Vote};
use epoch_compiler::wire::{Activity, Envelope, Frame, Header, Standing, Trails};
use epoch_compiler::{Identity, Output, Validator, ledger::Ledger};
use log_core::{Batch, Digest};
use protocol_kit::internal::random::{self, Rng};
use rand::{RngExt, seq::SliceRandom};
use stake::PermissionedId;

use super::junk::{Junk, MAX_NAMED};
use super::messages::{Bodies, Language};
use super::{Link, forgeries::Forger};

/// The size of a largest volley. The others have from 256 bytes to 64 KiB.
const LARGEST: usize = Envelope::MAX_BODY;
/// The dust remembers this many of the batches that a process has finalized in its epoch.
const MAX_REMEMBERED: usize = 1024;

#[derive(Clone, Copy)]
pub(super) enum Trick {
    /// Far-ahead messages with long bodies, which the protocol pauses.
    PausedBodies,
    /// A far-ahead message that names full batches, which the member supplies when it is asked.
    NamedJunk,
    /// A far-ahead message that names the batches which the receiver has stored, over and over.
    NamedStored,
    /// Messages that follow one which never comes.
    OutOfOrder,
    FutureEpochs,
    ClientBatches,
    SystemBatches,
    ForgedDecisions,
    /// Certificates, comparisons, notices and rulings.
    ForgedForks,
    /// Votes for checkpoints that are far ahead, and that nobody else votes for.
    Votes,
    /// Offers, and everything that asks for an answer.
    Questions,
    /// It acknowledges one more message, which opens the window, so that all the others are sent again.
    LazyAck,
}

impl Trick {
    /// The tricks and sizes of a largest volley. The first takes turns, and the others are short at any size.
    pub fn largest(turn: usize) -> Vec<(Self, usize)> {
        use Trick::*;
        let bulky = [
            PausedBodies,
            NamedJunk,
            OutOfOrder,
            ClientBatches,
            ForgedDecisions,
            NamedStored,
            FutureEpochs,
            SystemBatches,
            ForgedForks,
        ];
        [bulky[turn % bulky.len()], Votes, Questions].map(|trick| (trick, LARGEST)).into()
    }

    /// A trick of a small size. Small things fit in the budgets that have no room for the largest.
    pub fn any(rng: &mut Rng) -> (Self, usize) {
        use Trick::*;
        let tricks = [
            PausedBodies,
            NamedStored,
            OutOfOrder,
            FutureEpochs,
            ClientBatches,
            SystemBatches,
            ForgedDecisions,
            ForgedForks,
            Votes,
            Questions,
            LazyAck,
        ];
        (random::pick(rng, tricks), 1 << rng.random_range(8..=16))
    }
}

/// What the dust has learnt of one correct process from its outputs.
pub(super) struct Target {
    pub header: Header,
    /// How many checkpoints it has finalized in its epoch, which tells the height of its protocol.
    decided: u64,
    /// The digest and size of the latest batches in them.
    stored: VecDeque<(Digest, usize)>,
}

impl Target {
    pub fn new(header: Header) -> Self {
        Self { header, decided: 0, stored: VecDeque::new() }
    }

    pub fn observe(&mut self, header: Header, output: &Output) {
        self.header = header;
        self.decided += output.finalized.len() as u64;
        let batches = output.finalized.iter().flat_map(|finalized| &finalized.segment.batches);
        self.stored.extend(batches.map(|batch| (batch.digest(), batch.size())));
        self.stored.drain(..self.stored.len().saturating_sub(MAX_REMEMBERED));
        if !output.entered.is_empty() {
            *self = Self::new(header);
        }
    }
}

/// One member, as it sends to one process.
pub(super) struct Volley<'a> {
    pub identity: &'a Identity,
    pub validator: &'a Validator<Ledger>,
    pub target: &'a Target,
    pub link: &'a mut Link,
    pub junk: &'a mut Junk,
    pub bodies: &'a mut Bodies,
    pub rng: &'a mut Rng,
}

impl Volley<'_> {
    /// The frames of one packet, of up to about `size` bytes.
    pub fn frames(&mut self, trick: Trick, size: usize) -> Vec<Frame> {
        let (epoch, taken) = (self.validator.epoch().number(), self.link.taken);
        let language = Language::of(self.validator.protocol().name());
        let pausing = || (language.pausing(), Vec::new());
        match trick {
            Trick::PausedBodies => {
                let body = self.bodies.far_ahead(language, size, 0);
                self.stream(epoch, taken, [pausing(), (body, Vec::new())])
            }
            Trick::NamedJunk | Trick::NamedStored => {
                let named = match trick {
                    Trick::NamedJunk => self.junk.name(MAX_NAMED >> self.rng.random_range(0..3)),
                    _ => self.stored(size / size_of::<Digest>()),
                };
                let body = self.bodies.far_ahead(language, 0, named.len());
                self.stream(epoch, taken, [pausing(), (body, named)])
            }
            Trick::OutOfOrder => {
                let body = self.bodies.far_ahead(language, size, 0);
                let after = taken + self.rng.random_range(1 << 20..1 << 40);
                self.stream(epoch, after, [(body, Vec::new())])
            }
            Trick::FutureEpochs => {
                let body = self.bodies.far_ahead(language, size / 16, 0);
                let later = Epoch(epoch.0 + random::pick(self.rng, [1, 1, 1, 1000]));
                self.stream(later, 0, vec![(body, Vec::new()); 16])
            }
            Trick::ClientBatches | Trick::SystemBatches => {
                let about = Epoch(epoch.0 + random::pick(self.rng, [0, 1000]));
                let frame = random::pick(self.rng, [Frame::Batch, Frame::Batch, Frame::Wanted]);
                let batch = |_| match trick {
                    Trick::ClientBatches => self.junk.for_clients(size / 4),
                    _ => self.junk.for_system(size / 4, about),
                };
                (0..4).map(batch).map(frame).collect()
            }
            Trick::ForgedDecisions => {
                let votes = Forger::new(self.validator.epoch(), self.identity, size).votes();
                let heights = self.target.decided + 1..=self.target.decided + 4;
                let bodies = heights.flat_map(|height| language.forged_decisions(height, &votes));
                self.stream(epoch, taken, bodies.map(|body| (body, Vec::new())))
            }
            Trick::ForgedForks => {
                let forger = Forger::new(self.validator.epoch(), self.identity, size / 16);
                let mut frames = forger.frames(self.validator.sequence(), self.validator.head());
                // The first may use up a budget that others share.
                frames.shuffle(self.rng);
                frames
            }
            Trick::Votes => self.votes(size),
            Trick::Questions => self.questions(size),
            Trick::LazyAck => {
                self.link.acknowledged += 1;
                vec![Frame::Ack(epoch, self.link.acknowledged)]
            }
        }
    }

    /// Consecutive messages of the member's stream, each given by its body and the batches that it names.
    fn stream(
        &self,
        epoch: Epoch,
        after: u64,
        messages: impl IntoIterator<Item = (Arc<[u8]>, Vec<Digest>)>,
    ) -> Vec<Frame> {
        let committee = self.validator.epoch().committee();
        let own = committee.member(&self.identity.id).and_then(|it| committee.ids_of(it).next());
        let from = own.unwrap_or(PermissionedId(0));
        let frame = |((body, batches), after)| {
            let envelope = Envelope { from, to: None, body, batches };
            Frame::Message { epoch, after, number: after + 1, envelope }
        };
        messages.into_iter().zip(after..).map(frame).collect()
    }

    /// Up to `count` digests of the target's stored batches, within the limits of one message.
    fn stored(&self, count: usize) -> Vec<Digest> {
        let mut total = 0;
        let batches = self.target.stored.iter().cycle().take(count.min(Envelope::MAX_BATCHES));
        let fitting = batches.take_while(|(_, size)| {
            total += size;
            total <= Envelope::MAX_PAYLOAD
        });
        fitting.map(|(digest, _)| *digest).collect()
    }

    /// A member always has the same checkpoint at one sequence, since a second would get its signatures checked.
    fn votes(&self, size: usize) -> Vec<Frame> {
        let (epoch, head) = (self.validator.epoch().number(), log_core::Head::empty());
        let closing = Some(Digest(self.identity.id.0));
        let farthest = (1..=Collector::LOOK_AHEAD).rev().take(size / 256);
        let votes = farthest.map(|ahead| {
            let sequence = self.validator.sequence().plus(ahead);
            let checkpoint = Checkpoint { epoch, sequence, head, closing };
            Vote { checkpoint, signature: Signature([0; 64]) }
        });
        votes.flat_map(|vote| [Frame::Vote(vote), Frame::Confirm(vote)]).collect()
    }

    fn questions(&mut self, size: usize) -> Vec<Frame> {
        let (epoch, id) = (self.validator.epoch().number(), self.validator.epoch().id());
        let count = (size / Batch::MAX_SIZE * 256).max(8);
        let unknown: Vec<_> = (0..count).map(|_| Digest(self.rng.random())).collect();
        let last = self.validator.sequence();
        let marks = vec![(Sequence(1), unknown[0]), (last.max(Sequence(2)), unknown[1])];
        let activity = Activity::Validating;
        // It claims to remember messages that the receiver does not, as if that had lost its journal.
        let (taken, acknowledged) = (u64::MAX, u64::MAX);
        let mut frames = vec![
            Frame::Offer(unknown),
            Frame::Want(self.stored(count)),
            Frame::Fetch(self.stored(count)),
            Frame::Request(Sequence(1)),
            Frame::RequestRange { first: Sequence(1), count: u64::MAX },
            Frame::Follow,
            Frame::Probe,
            Frame::Inquire(Epoch(1)),
            Frame::AskTransition { epoch: Epoch(1), len: 1 },
            Frame::Trails(Trails { epoch, id, marks, replies: u8::MAX }),
            Frame::AskStanding,
            Frame::Standing(Standing { epoch, id, relaunch: None, activity, taken, acknowledged }),
        ];
        frames.shuffle(self.rng);
        frames
    }
}
