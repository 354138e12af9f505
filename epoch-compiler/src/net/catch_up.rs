//! Catching up: fetching the certified log from peers. [`serve`](super::serve) is the other side.
//!
//! A process that is not validating *follows* one peer, its *upstream*, which pushes each segment as it becomes final.
//! Any process that stays behind a peer for a whole tick *requests* the segments that it lacks. If the answer does not
//! bring it as far as the peer claimed to be, it asks other peers, twice as many each time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use certify::{Sequence, ValidatorId};

use super::serve::{FULL_ANSWER_SIZE, MAX_SEGMENTS_PER_ANSWER};
use super::{peers::Peers, wire::Frame};
use crate::{Segment, io::Io};

/// The memory for pushed segments that arrive before their predecessors.
const MAX_OUT_OF_ORDER_BYTES: usize = 16 << 20;

pub(crate) struct CatchUp {
    request: Option<Request>,
    /// How many peers the next request goes to.
    width: usize,
    last_asked: ValidatorId,
    upstream: Option<ValidatorId>,
    /// This process's last checkpoint when it last reported its progress to the upstream.
    reported: Sequence,
    /// The segments that have arrived before their predecessors, each with its size.
    out_of_order: BTreeMap<Sequence, (usize, Segment)>,
}

struct Request {
    asked: Vec<ValidatorId>,
    /// This process's last checkpoint when it asked.
    from: Sequence,
    /// The request is complete once the log reaches this checkpoint. It is the lowest of the asked peers' claims, so
    /// one peer that claims too much cannot keep the request open.
    target: Sequence,
    deadline: Duration,
    /// The last peer that answered, and the total size of the segments appended for this request.
    answer: Option<(ValidatorId, usize)>,
    refused: BTreeSet<ValidatorId>,
}

impl CatchUp {
    pub fn new(own: ValidatorId) -> Self {
        let out_of_order = BTreeMap::new();
        Self {
            request: None,
            width: 1,
            last_asked: own,
            upstream: None,
            reported: Sequence(0),
            out_of_order,
        }
    }

    /// Follows `upstream` from now on, or nobody.
    pub fn follow(&mut self, upstream: Option<ValidatorId>, peers: &Peers, io: &mut Io) {
        if let Some(last) =
            std::mem::replace(&mut self.upstream, upstream).filter(|last| Some(*last) != upstream)
        {
            self.out_of_order.clear();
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

    /// Buffers a segment that does not directly follow `sequence`, if the upstream sent it and there is room.
    pub fn keep(&mut self, from: &ValidatorId, segment: Segment, sequence: Sequence) {
        if self.upstream == Some(*from)
            && segment.sequence() <= sequence.plus(MAX_SEGMENTS_PER_ANSWER)
            && self.out_of_order.values().map(|(size, _)| size).sum::<usize>()
                < MAX_OUT_OF_ORDER_BYTES
        {
            self.out_of_order.insert(segment.sequence(), (segment.size(), segment));
        }
    }

    /// Takes the buffered segment that follows `sequence`.
    pub fn take_next(&mut self, sequence: Sequence) -> Option<Segment> {
        self.out_of_order = self.out_of_order.split_off(&sequence.next());
        self.out_of_order.remove(&sequence.next()).map(|(_, segment)| segment)
    }

    /// Notes that a segment of this size from `from` was appended.
    pub fn credit(&mut self, from: ValidatorId, size: usize) {
        if let Some(request) = self.request.as_mut().filter(|request| request.asked.contains(&from))
        {
            request.answer = Some((from, size + request.answer.map_or(0, |(_, size)| size)));
        }
    }

    /// Handles the answer to the request, at the end of a step. If the answer was full and its sender has more, that
    /// peer is asked again. Otherwise the request ends if its target has been reached.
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
            self.width = 1;
            self.request = None;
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

    /// Tells the upstream how far this process has got, so that it pushes more. The packet's header carries that.
    fn report(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        if std::mem::replace(&mut self.reported, sequence) < sequence {
            self.upstream.inspect(|id| io.packets.touch(peers.link(*id)));
        }
    }
}

#[cfg(test)]
mod tests;
