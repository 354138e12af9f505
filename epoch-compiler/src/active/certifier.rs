//! The signature rounds that turn a draft into a certified checkpoint.
//!
//! The certifier votes for each draft, and under EAAC also confirms it once it has a quorum of votes. It repeats its
//! signatures until the checkpoint is final, and collects the other members' signatures into certificates.

use std::collections::VecDeque;

use certify::{
    Certificate, Checkpoint, Collector, EpochCommittee, Guilt, Round, Sequence, ValidatorId, Vote,
    VoteError,
};
use stake::{MemberIndex, Tally};

use crate::net::{packets::Link, peers::Peers, share::Share, wire::Frame};
use crate::timing::Retry;
use crate::{Identity, StakeFunction, chain::Chain, io::Io};

/// This process votes at most this many checkpoints past its certified log. That is half as far as peers collect votes,
/// since a peer's log may lag behind.
const VOTES_AHEAD: usize = Collector::LOOK_AHEAD as usize / 2;
/// The members together may have about this many votes collected in each round, divided by weight. A vote that is dropped
/// is repeated until its checkpoint is final.
const MAX_COLLECTED: usize = 16_384;
/// Any member's votes are collected at least this many checkpoints ahead.
const MIN_LOOK_AHEAD: usize = 32;
/// The most bytes that may be decided and not certified.
const MAX_DRAFTED: usize = 64 << 20;

/// Whether the protocol may decide more. If not, its incoming messages wait until a draft is certified.
pub(super) fn has_room_for_drafts<S: StakeFunction>(chain: &Chain<S>) -> bool {
    chain.drafts().len() < VOTES_AHEAD && chain.drafts_size() < MAX_DRAFTED
}

pub(crate) struct Certifier {
    epoch: EpochCommittee,
    seats: Vec<(MemberIndex, Identity)>,
    /// The last checkpoint that is final.
    certified: Sequence,
    /// Indexed by [`Round`].
    rounds: [RoundState; 2],
    /// The frames sent about checkpoints that are not final yet. Each is repeated until its checkpoint is final.
    open: VecDeque<SentFrame>,
    retry: Retry,
}

struct RoundState {
    collector: Collector,
    /// The last checkpoint that this process has signed in this round.
    last_signed: Sequence,
}

struct SentFrame {
    /// The checkpoint that the frame is about.
    sequence: Sequence,
    sender: ValidatorId,
    frame: Frame,
    /// It is first sent once the log is final up to here, since the other members would drop it much earlier.
    due: Sequence,
}

impl Certifier {
    pub fn new(
        epoch: &EpochCommittee,
        seats: Vec<(MemberIndex, Identity)>,
        certified: Sequence,
    ) -> Self {
        let rounds = [Round::Vote, Round::Confirm].map(|round| RoundState {
            collector: Collector::new(round, epoch, certified.next()),
            last_signed: certified,
        });
        Self {
            epoch: epoch.clone(),
            seats,
            certified,
            rounds,
            open: VecDeque::new(),
            retry: Retry::AT_ONCE,
        }
    }

    /// The first of the drafts that is not signed in `round`, unless it is too far ahead.
    pub fn unsigned<'a>(
        &self,
        round: Round,
        drafts: impl Iterator<Item = &'a Checkpoint>,
    ) -> Option<Checkpoint> {
        drafts
            .take(VOTES_AHEAD)
            .find(|draft| draft.sequence > self.rounds[round as usize].last_signed)
            .copied()
    }

    pub fn vote(&mut self, draft: Checkpoint, peers: &Peers, io: &mut Io) {
        self.sign(Round::Vote, draft, peers, io);
    }

    /// Signs a draft as each of this process's members.
    fn sign(&mut self, round: Round, checkpoint: Checkpoint, peers: &Peers, io: &mut Io) {
        assert!(
            checkpoint.sequence > self.rounds[round as usize].last_signed,
            "each sequence is signed once"
        );
        self.rounds[round as usize].last_signed = checkpoint.sequence;
        for index in 0..self.seats.len() {
            let (member, identity) = &self.seats[index];
            let vote = checkpoint.sign(round, &self.epoch, &identity.signing_key);
            _ = self.rounds[round as usize].collector.add(*member, vote);
            let frame = if round == Round::Vote { Frame::Vote(vote) } else { Frame::Confirm(vote) };
            let due =
                Sequence(checkpoint.sequence.0.saturating_sub(self.look_ahead(*member) * 3 / 4));
            let sent = SentFrame { sequence: checkpoint.sequence, sender: identity.id, frame, due };
            self.broadcast_until_final(sent, peers, io);
        }
    }

    /// Relays the certificate of the votes for a draft, and then confirms it.
    pub fn confirm(&mut self, votes: Certificate, peers: &Peers, io: &mut Io) {
        let checkpoint = *votes.checkpoint();
        let (sender, frame) = (peers.primary(), Frame::Certified(votes));
        let sent = SentFrame { sequence: checkpoint.sequence, sender, frame, due: Sequence(0) };
        self.broadcast_until_final(sent, peers, io);
        self.sign(Round::Confirm, checkpoint, peers, io);
    }

    fn broadcast_until_final(&mut self, sent: SentFrame, peers: &Peers, io: &mut Io) {
        if self.open.is_empty() {
            self.retry = Retry::start(io.clock);
        }
        if sent.due <= self.certified {
            sent.broadcast(peers, io);
        }
        self.open.push_back(sent);
    }

    /// How many checkpoints past the certified log this member's votes are collected.
    fn look_ahead(&self, member: MemberIndex) -> u64 {
        Share::of(member, self.epoch.committee()).portion(MAX_COLLECTED).max(MIN_LOOK_AHEAD) as u64
    }

    /// Counts a member's signature. Returns a proof of guilt if that member has also signed a conflicting checkpoint.
    pub fn receive(&mut self, round: Round, from: &ValidatorId, vote: Vote) -> Option<Box<Guilt>> {
        let member = self.epoch.committee().member(from)?;
        if vote.checkpoint.sequence > self.certified.plus(self.look_ahead(member)) {
            return None;
        }
        match self.rounds[round as usize].collector.add(member, vote) {
            Err(VoteError::Guilty(guilt)) => Some(guilt),
            _ => None,
        }
    }

    pub fn certify(&mut self, round: Round, checkpoint: &Checkpoint) -> Option<Certificate> {
        self.rounds[round as usize].collector.certify(checkpoint)
    }

    pub fn has_confirmed_past(&self, sequence: Sequence) -> bool {
        self.rounds[Round::Confirm as usize].last_signed > sequence
    }

    /// The members that have signed `draft`, in the last round in which this process has.
    pub fn voters(&self, draft: &Checkpoint) -> Tally<MemberIndex> {
        let is_confirmed = self.rounds[Round::Confirm as usize].last_signed >= draft.sequence;
        let round = if is_confirmed { Round::Confirm } else { Round::Vote };
        let (committee, mut voters) = (self.epoch.committee(), self.epoch.committee().tally());
        for voter in self.rounds[round as usize].collector.voters(draft) {
            voters.add(committee, voter);
        }
        voters
    }

    /// Notes that the log is final up to `sequence`.
    pub fn advance(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        let before = std::mem::replace(&mut self.certified, sequence);
        self.rounds.iter_mut().for_each(|round| round.collector.advance(sequence.next()));
        self.open.retain(|sent| sent.sequence > sequence);
        let newly_due = self.open.iter().filter(|sent| before < sent.due && sent.due <= sequence);
        newly_due.for_each(|sent| sent.broadcast(peers, io));
        self.retry = Retry::start(io.clock);
    }

    pub fn tick(&mut self, peers: &Peers, io: &mut Io) {
        if !self.open.is_empty() && io.retry(&mut self.retry) {
            let due = self.open.iter().filter(|sent| sent.due <= self.certified);
            due.for_each(|sent| sent.broadcast(peers, io));
        }
    }
}

impl SentFrame {
    fn broadcast(&self, peers: &Peers, io: &mut Io) {
        let links = peers.to_members().map(|link| Link { local: self.sender, ..link });
        io.packets.broadcast(links, &self.frame);
    }
}

#[cfg(test)]
mod tests;
