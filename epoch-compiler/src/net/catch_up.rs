//! Catching up: fetching the certified log from peers. [`serve`](super::serve) is the other side.
//!
//! A process that is not validating *follows* one peer, its *upstream*, which pushes each segment as it becomes final.
//! Any process that stays behind a peer for a whole tick *requests* the segments that it lacks. If the answer does not
//! bring it as far as the peer claimed to be, it asks other peers, twice as many each time.
//!
//! A process that is far behind also [reads ahead](super::read_ahead). While that delivers, it stands in for the upstream and
//! for a request to one peer, so that nothing is sent twice. It is held to that request's deadline.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use certify::{Sequence, ValidatorId};

use super::serve::{FULL_ANSWER_SIZE, MAX_SEGMENTS_PER_ANSWER};
use super::{peers::Peers, read_ahead::ReadAhead, wire::Frame};
use crate::{Segment, io::Io, timing::Clock};

/// The memory for pushed segments that arrive before their predecessors.
const MAX_OUT_OF_ORDER_BYTES: usize = 16 << 20;

pub(crate) struct CatchUp {
    pub read_ahead: ReadAhead,
    /// Whether reading ahead was delivering the log at the end of the last step.
    is_reading_ahead: bool,
    request: Option<Request>,
    /// How many peers the next request goes to.
    width: usize,
    last_asked: ValidatorId,
    /// The peer to follow.
    chosen: Option<ValidatorId>,
    /// The peer that is being followed. It is the chosen one, except while this process reads ahead.
    upstream: Option<ValidatorId>,
    /// This process's last checkpoint when it last reported its progress to the upstream.
    reported: Sequence,
    /// The segments that have arrived before their predecessors, each with its size.
    out_of_order: BTreeMap<Sequence, (usize, Segment)>,
}

struct Request {
    asked: Vec<ValidatorId>,
    /// False while reading ahead stands in for it.
    is_sent: bool,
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

impl Request {
    /// Asks for the segments after `sequence`.
    fn send(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        self.is_sent = true;
        let frame = Frame::Request(sequence.next());
        self.asked.iter().for_each(|id| io.packets.send(peers.link(*id), &frame));
    }

    fn credit(&mut self, from: ValidatorId, size: usize) {
        self.answer = Some((from, size + self.answer.map_or(0, |(_, size)| size)));
    }
}

impl CatchUp {
    pub fn new(own: ValidatorId) -> Self {
        let out_of_order = BTreeMap::new();
        Self {
            read_ahead: ReadAhead::default(),
            is_reading_ahead: false,
            chosen: None,
            request: None,
            width: 1,
            last_asked: own,
            upstream: None,
            reported: Sequence(0),
            out_of_order,
        }
    }

    /// Follows `chosen` from now on, or nobody.
    pub fn follow(&mut self, chosen: Option<ValidatorId>, peers: &Peers, io: &mut Io) {
        self.chosen = chosen;
        let upstream = self.wanted_upstream();
        if let Some(last) =
            std::mem::replace(&mut self.upstream, upstream).filter(|last| Some(*last) != upstream)
        {
            self.out_of_order.clear();
            io.packets.send(peers.link(last), &Frame::Unfollow);
        }
        upstream.inspect(|id| io.packets.send(peers.link(*id), &Frame::Follow));
    }

    /// The chosen peer, unless it is far ahead and its pushes would only repeat the ranges. Another peer's claim to be far ahead
    /// is not enough, or any member could hold up every follower. If the chosen peer knows ranges, this does not wait for one
    /// to be delivered, since its pushes could overtake them all.
    fn wanted_upstream(&self) -> Option<ValidatorId> {
        self.chosen.filter(|chosen| {
            let is_replaced = self.is_reading_ahead && self.read_ahead.is_far_ahead(chosen);
            !is_replaced && !self.read_ahead.expects(chosen)
        })
    }

    /// Whether segments are expected from this peer.
    pub fn expects(&self, from: &ValidatorId) -> bool {
        self.upstream == Some(*from)
            || self.request.as_ref().is_some_and(|r| r.asked.contains(from))
            || self.read_ahead.expects(from)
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
            request.credit(from, size);
        }
    }

    /// The same for a segment that was read ahead, which counts towards the request whoever was asked for that.
    pub fn credit_range(&mut self, from: ValidatorId, size: usize, clock: Clock) {
        self.read_ahead.note_delivery(&from, clock);
        self.request.iter_mut().for_each(|request| request.credit(from, size));
    }

    /// Asks for more of the log, at the end of a step.
    pub fn end_step(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        self.read_ahead.end_step(sequence, peers, io);
        let is_delivering = self.read_ahead.is_delivering(sequence, io.clock.now);
        self.is_reading_ahead = is_delivering;
        if self.upstream != self.wanted_upstream() {
            self.follow(self.chosen, peers, io);
        }
        if sequence >= self.reported.plus(MAX_SEGMENTS_PER_ANSWER / 4) {
            self.report(sequence, peers, io);
        }
        self.handle_answer(sequence, peers, io);
        if let Some(request) = self.request.as_mut().filter(|it| !it.is_sent && !is_delivering) {
            request.send(sequence, peers, io);
        }
    }

    /// If the answer to the request was full and its sender has more, that peer is asked again. Otherwise the request ends
    /// if its target has been reached.
    fn handle_answer(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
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
            self.follow(self.chosen.and(Some(server)), peers, io);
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
        let is_stood_in_for = self.is_reading_ahead && self.width == 1;
        self.last_asked = *asked.last().unwrap_or(&self.last_asked);
        let (target, deadline) =
            (asked.iter().map(|id| peers.claimed(id)).min(), io.clock.after_patience());
        self.request = target.map(|target| Request {
            asked,
            is_sent: false,
            from,
            target,
            deadline,
            answer: None,
            refused: BTreeSet::new(),
        });
        if let Some(request) = self.request.as_mut().filter(|_| !is_stood_in_for) {
            request.send(from, peers, io);
        }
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
