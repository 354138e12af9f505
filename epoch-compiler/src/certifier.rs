//! The signature round: voting for drafts, and collecting the others' votes.

use std::collections::VecDeque;

use certify::{Certificate, Checkpoint, Collector, EpochCommittee, Sequence, ValidatorId, Vote};
use stake::MemberIndex;

use crate::net::{peers::Peers, post::Link, wire::Frame};
use crate::{Identity, io::Io, timing::Retry};

/// Votes run at most this far past the certified log: half of what peers collect, since they may lag.
pub(crate) const VOTES_AHEAD: usize = Collector::LOOK_AHEAD as usize / 2;

pub(crate) struct Certifier {
    epoch: EpochCommittee,
    seats: Vec<(MemberIndex, Identity)>,
    collector: Collector,
    signed: Sequence,
    /// This process's votes that are in no certificate yet. They are repeated until they are.
    open: VecDeque<(ValidatorId, Vote)>,
    retry: Retry,
}

impl Certifier {
    pub fn new(
        epoch: &EpochCommittee,
        seats: Vec<(MemberIndex, Identity)>,
        certified: Sequence,
    ) -> Self {
        let collector = Collector::new(epoch, certified.next());
        let (epoch, open) = (epoch.clone(), VecDeque::new());
        Self { epoch, seats, collector, signed: certified, open, retry: Retry::AT_ONCE }
    }

    /// Votes, as each of this process's members, for the drafts that it has not voted for.
    pub fn sign<'a>(
        &mut self,
        drafts: impl Iterator<Item = &'a Checkpoint>,
        peers: &Peers,
        io: &mut Io,
    ) {
        for checkpoint in drafts.take(VOTES_AHEAD) {
            if checkpoint.sequence <= self.signed {
                continue;
            }
            self.signed = checkpoint.sequence;
            if self.open.is_empty() {
                self.retry = Retry::start(io.clock);
            }
            for (member, identity) in &self.seats {
                let vote = checkpoint.sign(&self.epoch, &identity.signing_key);
                _ = self.collector.add(*member, vote);
                self.open.push_back((identity.id, vote));
                broadcast(identity.id, vote, peers, io);
            }
        }
    }

    pub fn receive(&mut self, from: &ValidatorId, vote: Vote) {
        if let Some(voter) = self.epoch.committee().member(from) {
            _ = self.collector.add(voter, vote);
        }
    }

    pub fn certify(&mut self, checkpoint: &Checkpoint) -> Option<Certificate> {
        self.collector.certify(checkpoint)
    }

    /// Notes that the log is certified up to `sequence`.
    pub fn advance(&mut self, sequence: Sequence, io: &Io) {
        self.collector.advance(sequence.next());
        self.open.retain(|(_, vote)| vote.checkpoint.sequence > sequence);
        self.retry = Retry::start(io.clock);
    }

    pub fn tick(&mut self, peers: &Peers, io: &mut Io) {
        if !self.open.is_empty() && io.retry(&mut self.retry) {
            self.open.iter().for_each(|(voter, vote)| broadcast(*voter, *vote, peers, io));
        }
    }
}

fn broadcast(local: ValidatorId, vote: Vote, peers: &Peers, io: &mut Io) {
    for remote in peers.members() {
        io.post.send(Link { local, remote: *remote }, &Frame::Vote(vote));
    }
}
