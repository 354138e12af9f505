//! Getting the certified log from peers.
//!
//! A process that validates nothing *follows* one peer, which pushes each segment as it becomes final.
//! Any process that stays behind a peer for a whole tick *requests* what it lacks. If that does not
//! bring it up to what was claimed, it asks the next peers, twice as many each time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use certify::{Sequence, ValidatorId};

use super::serve::{FULL_ANSWER_SIZE, MAX_SEGMENTS_PER_ANSWER};
use super::{peers::Peers, wire::Frame};
use crate::{Segment, io::Io};

/// Pushed segments that overtake others wait in this much memory.
const REORDERING: usize = 16 << 20;

pub(crate) struct CatchUp {
    request: Option<Request>,
    /// How many peers the next request goes to.
    width: usize,
    last_asked: ValidatorId,
    upstream: Option<ValidatorId>,
    /// The last checkpoint that the upstream has been told of.
    reported: Sequence,
    /// Each with its size.
    overtaking: BTreeMap<Sequence, (usize, Segment)>,
}

struct Request {
    asked: Vec<ValidatorId>,
    /// The last checkpoint at the time of asking, and the least that those asked had claimed.
    from: Sequence,
    target: Sequence,
    deadline: Duration,
    /// Who has answered, and with how much.
    answer: Option<(ValidatorId, usize)>,
    refused: BTreeSet<ValidatorId>,
}

impl CatchUp {
    pub fn new(own: ValidatorId) -> Self {
        let overtaking = BTreeMap::new();
        Self {
            request: None,
            width: 1,
            last_asked: own,
            upstream: None,
            reported: Sequence(0),
            overtaking,
        }
    }

    /// Follows `upstream` from now on, or nobody.
    pub fn follow(&mut self, upstream: Option<ValidatorId>, peers: &Peers, io: &mut Io) {
        if let Some(last) =
            std::mem::replace(&mut self.upstream, upstream).filter(|last| Some(*last) != upstream)
        {
            self.overtaking.clear();
            io.packets.send(peers.link(last), &Frame::Unfollow);
        }
        upstream.inspect(|id| io.packets.send(peers.link(*id), &Frame::Follow));
    }

    /// Whether segments are expected from this peer.
    pub fn expects(&self, from: &ValidatorId) -> bool {
        self.upstream == Some(*from)
            || self.request.as_ref().is_some_and(|r| r.asked.contains(from))
    }

    /// Notes that a peer cannot answer. Returns whether it was asked, and has not said so before.
    pub fn refuse(&mut self, from: &ValidatorId) -> bool {
        self.request
            .as_mut()
            .is_some_and(|request| request.asked.contains(from) && request.refused.insert(*from))
    }

    /// Keeps a segment that is not the next, if the upstream sent it and there is room.
    pub fn keep(&mut self, from: &ValidatorId, segment: Segment, sequence: Sequence) {
        if self.upstream == Some(*from)
            && segment.sequence() <= sequence.plus(MAX_SEGMENTS_PER_ANSWER)
            && self.overtaking.values().map(|(size, _)| size).sum::<usize>() < REORDERING
        {
            self.overtaking.insert(segment.sequence(), (segment.size(), segment));
        }
    }

    /// The kept segment that follows `sequence`.
    pub fn take_next(&mut self, sequence: Sequence) -> Option<Segment> {
        self.overtaking = self.overtaking.split_off(&sequence.next());
        self.overtaking.remove(&sequence.next()).map(|(_, segment)| segment)
    }

    /// Notes that a segment of this size from `from` was appended.
    pub fn credit(&mut self, from: ValidatorId, size: usize) {
        if let Some(request) = self.request.as_mut().filter(|request| request.asked.contains(&from))
        {
            request.answer = Some((from, size + request.answer.map_or(0, |(_, size)| size)));
        }
    }

    /// At the end of a step: settles the request, and stays with a peer that gave a full answer.
    pub fn end_step(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        if sequence >= self.reported.plus(MAX_SEGMENTS_PER_ANSWER / 4) {
            self.report(sequence, peers, io);
        }
        let Some(request) = &self.request else { return };
        let Some((server, size)) = request.answer else { return };
        let full =
            size >= FULL_ANSWER_SIZE || sequence >= request.from.plus(MAX_SEGMENTS_PER_ANSWER);
        if full && peers.claimed(&server) > sequence {
            self.width = 1;
            self.ask(vec![server], sequence, peers, io);
        } else if sequence >= request.target {
            (self.width, self.request) = (1, None);
            self.follow(self.upstream.and(Some(server)), peers, io);
        }
    }

    pub fn tick(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        self.report(sequence, peers, io);
        match &self.request {
            Some(request) if sequence >= request.target => self.width = 1,
            Some(request) if io.clock.now < request.deadline => {
                return io.wake_at(request.deadline);
            }
            Some(request) => self.width = request.asked.len() * 2,
            None => {}
        }
        let asked = peers.ahead(sequence, self.last_asked).take(self.width).collect();
        self.ask(asked, sequence, peers, io);
    }

    fn ask(&mut self, asked: Vec<ValidatorId>, from: Sequence, peers: &Peers, io: &mut Io) {
        asked.iter().for_each(|id| io.packets.send(peers.link(*id), &Frame::Request(from.next())));
        self.last_asked = *asked.last().unwrap_or(&self.last_asked);
        let (target, deadline) =
            (asked.iter().map(|id| peers.claimed(id)).min(), io.clock.after_patience());
        self.request = target.map(|target| Request {
            asked,
            from,
            target,
            deadline,
            answer: None,
            refused: BTreeSet::new(),
        });
    }

    fn report(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        if std::mem::replace(&mut self.reported, sequence) < sequence {
            self.upstream.inspect(|id| io.packets.touch(peers.link(*id)));
        }
    }
}

#[cfg(test)]
mod tests;
