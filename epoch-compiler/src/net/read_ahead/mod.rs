//! Reading ahead: how a process that is far behind keeps many requests out at once.
//!
//! It cuts the log after its own into *ranges*, and asks several peers, its *sources*, for one each. Answers wait here until
//! the log reaches them, and only then can they be checked. The ranges that are asked for or waiting make up the *window*,
//! which grows while answers come promptly. A source that lies, or that holds the others up, loses its ranges and rests.
//!
//! This only adds speed. If it brings too little, [`catch_up`](super::catch_up) asks ever more peers for the next segments, and
//! ℓ rests on that alone.

mod source;

use std::{collections::BTreeMap, time::Duration};

use certify::{Sequence, ValidatorId};

use super::serve::{FULL_ANSWER_SIZE, MAX_SEGMENTS_PER_ANSWER};
use super::{peers::Peers, wire::Frame};
use crate::{Segment, io::Io, timing::Clock};
use source::Source;

/// A peer is far ahead if it has about this many bytes more of the log.
const FAR_BYTES: usize = 16 << 20;
/// It is also far ahead if it has this many more segments, however small they are.
const FAR_SEGMENTS: u64 = 64;
/// A range is cut to about this size, so that it seldom outgrows one answer.
const RANGE_SIZE: usize = FULL_ANSWER_SIZE / 2;
/// Every range counts as at least this large, which limits how many there are.
const MIN_RANGE_COST: usize = RANGE_SIZE / 2;
const MIN_WINDOW: usize = 4 << 20;
const MAX_WINDOW: usize = 48 << 20;
/// The most memory for answers that wait. The window is only an estimate, since sizes are not known in advance.
const MAX_WAITING_BYTES: usize = 64 << 20;
/// A source that owes this much is asked for no more. It is less than a burst of its budget, and than a node's queues.
const MAX_OWED_BYTES: usize = 8 << 20;
/// Only this many sources are asked at a time, which are those with the fewest faults.
const MAX_SOURCES: usize = 8;
/// A source holds the log up once it has taken this many times as long as an idle one usually does, and at least Δ/2.
const SLOWNESS: u32 = 3;
/// An answer is prompt within this many Δ: two for the round trip, and one for waiting behind other answers.
const PROMPT: u32 = 3;
/// A source that owes answers has failed if it gives none for this many Δ.
const PATIENCE: u32 = 4;
/// The empty range that starts here asks a peer only whether it knows ranges.
const GREETING: Sequence = Sequence(0);

pub(crate) struct ReadAhead {
    /// They do not overlap, and are keyed by their first segments.
    ranges: BTreeMap<Sequence, Range>,
    sources: BTreeMap<ValidatorId, Source>,
    /// The peers that have been heard from in this step.
    heard: Vec<ValidatorId>,
    /// A running average of the sizes of the segments that have been appended.
    segment_size: usize,
    window: usize,
    deadline: Option<Duration>,
}

struct Range {
    last: Sequence,
    source: ValidatorId,
    asked: Duration,
    answer: Option<Answer>,
}

struct Answer {
    segments: Vec<Segment>,
    size: usize,
    is_prompt: bool,
}

/// A source that may be asked now.
struct Candidate {
    id: ValidatorId,
    goal: Sequence,
    latency: Duration,
    /// About how many bytes it has been asked for and has not sent.
    owed: usize,
}

impl Default for ReadAhead {
    fn default() -> Self {
        Self {
            ranges: BTreeMap::new(),
            sources: BTreeMap::new(),
            heard: Vec::new(),
            segment_size: FAR_BYTES / FAR_SEGMENTS as usize,
            window: MIN_WINDOW,
            deadline: None,
        }
    }
}

impl ReadAhead {
    pub fn hear(&mut self, peer: ValidatorId) {
        self.heard.push(peer);
    }

    /// Whether this peer may have been asked for a range.
    pub fn expects(&self, peer: &ValidatorId) -> bool {
        self.sources.get(peer).is_some_and(Source::knows_ranges)
    }

    /// Whether this peer has claimed to be far ahead, and the log has not got there yet.
    pub fn is_far_ahead(&self, peer: &ValidatorId) -> bool {
        self.sources.contains_key(peer)
    }

    /// Whether a source has lately brought part of the log, and has more to bring after `sequence`.
    pub fn is_delivering(&self, sequence: Sequence, now: Duration) -> bool {
        self.sources.values().any(|source| source.goal > sequence && source.delivers_until > now)
    }

    /// When [`end_step`](Self::end_step) next has something to do if no packet comes.
    pub fn deadline(&self) -> Option<Duration> {
        self.deadline
    }

    /// The memory that the waiting answers take.
    pub fn size(&self) -> usize {
        self.ranges.values().filter_map(|range| Some(range.answer.as_ref()?.size)).sum()
    }

    /// Takes from the start of `segments` those that answer a request to `peer`.
    pub fn receive(&mut self, peer: &ValidatorId, segments: &mut Vec<Segment>, clock: Clock) {
        let Some(first) = segments.first().map(Segment::sequence) else { return };
        let Some(range) = self.ranges.get_mut(&first).filter(|it| it.is_owed_by(peer)) else {
            return;
        };
        let asked_for = segments.iter().zip(first.0..=range.last.0);
        let count = asked_for.take_while(|(segment, due)| segment.sequence().0 == *due).count();
        let segments: Vec<_> = segments.drain(..count).collect();
        let size = segments.iter().map(Segment::size).sum::<usize>().max(MIN_RANGE_COST);
        let is_prompt = clock.now - range.asked <= clock.delta.saturating_mul(PROMPT);
        // If the answer is short, the rest is asked for again.
        range.last = first.plus(count as u64 - 1);
        range.answer = Some(Answer { segments, size, is_prompt });
        if let Some(source) = self.sources.get_mut(peer) {
            source.note_answer(range.asked, clock.now);
        }
        while self.size() > MAX_WAITING_BYTES {
            self.ranges.pop_last();
        }
    }

    /// Notes that `peer` will not send the range that starts at `first`.
    pub fn decline(&mut self, peer: &ValidatorId, first: Sequence, clock: Clock) {
        let Some(source) = self.sources.get_mut(peer) else { return };
        if first == GREETING {
            source.note_reply_to_greeting(clock.now);
        } else if self.ranges.get(&first).is_some_and(|range| range.is_owed_by(peer)) {
            self.ranges.remove(&first);
            source.note_decline(clock);
        }
    }

    /// Takes the answer that has the segment after `sequence`, with its sender.
    pub fn take_next(&mut self, sequence: Sequence) -> Option<(ValidatorId, Vec<Segment>)> {
        self.forget_up_to(sequence);
        let entry = self.ranges.first_entry()?;
        if *entry.key() > sequence.next() || entry.get().answer.is_none() {
            return None;
        }
        let Range { source, answer, .. } = entry.remove();
        let Answer { segments, size, is_prompt } = answer?;
        let window = if is_prompt { self.window + size } else { self.window.saturating_sub(size) };
        self.window = window.clamp(MIN_WINDOW, MAX_WINDOW);
        Some((source, segments))
    }

    /// Notes the size of a segment that has been appended, whoever sent it.
    pub fn note_size(&mut self, size: usize) {
        self.segment_size = (self.segment_size * 7 + size) / 8;
    }

    /// Notes that a segment from one of this source's ranges has been appended.
    pub fn note_delivery(&mut self, peer: &ValidatorId, clock: Clock) {
        self.sources.get_mut(peer).into_iter().for_each(|source| source.note_delivery(clock));
    }

    /// Notes that `peer` has sent a segment that is not genuine. Its disk may be damaged, or it may be lying.
    pub fn distrust(&mut self, peer: &ValidatorId, clock: Clock) {
        self.ranges.retain(|_, range| range.source != *peer);
        self.sources.get_mut(peer).into_iter().for_each(|it| it.note_fault(Duration::MAX, clock));
    }

    /// Asks for what is missing from the window, for a log that ends at `sequence`.
    pub fn end_step(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        self.forget_up_to(sequence);
        self.update_sources(sequence, peers, io);
        if self.sources.is_empty() {
            self.ranges.clear();
            self.window = MIN_WINDOW;
            self.deadline = None;
            return;
        }
        let clock = io.clock;
        while let Some((_, silent)) = self.next_timeout(clock).filter(|(due, _)| *due <= clock.now)
        {
            // The link may be too slow for the window.
            self.window = (self.window / 2).max(MIN_WINDOW);
            self.take_back(&silent, clock.delta.saturating_mul(PATIENCE), clock);
        }
        self.fill_window(sequence, peers, io);
        if self.holdup(clock).is_some_and(|due| due <= clock.now)
            && let Some(&Range { source, asked, .. }) = self.ranges.values().next()
        {
            self.take_back(&source, clock.now - asked, clock);
            self.fill_window(sequence, peers, io);
        }
        let asking = self.sources.values().filter(|source| source.knows_ranges());
        let changes = asking.flat_map(|source| [source.rests_until, source.delivers_until]);
        let times = changes.chain(self.next_timeout(clock).map(|(due, _)| due));
        self.deadline = times.chain(self.holdup(clock)).filter(|time| *time > clock.now).min();
    }

    fn forget_up_to(&mut self, sequence: Sequence) {
        while let Some(first) = self.ranges.first_entry().filter(|it| it.get().last <= sequence) {
            first.remove();
        }
    }

    /// Makes a source of each peer that has just shown itself to be far ahead. Guests and light members are left out, since
    /// an attacker can have any number of those.
    fn update_sources(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        let suits = |id: &ValidatorId| peers.is_listed(id) && !peers.is_light(id);
        let far = FAR_SEGMENTS.min(FAR_BYTES.div_ceil(self.segment_size.max(1)) as u64);
        for id in self.heard.drain(..) {
            if peers.claimed(&id) >= sequence.plus(far) && suits(&id) {
                let source = self.sources.entry(id).or_default();
                source.goal = peers.claimed(&id);
                if source.greet(io.clock) {
                    let greeting = Frame::RequestRange { first: GREETING, count: 0 };
                    io.packets.send(peers.link(id), &greeting);
                }
            }
        }
        self.sources.retain(|id, source| source.goal > sequence && suits(id));
    }

    /// The source that will first have owed an answer for too long without giving any, and when.
    fn next_timeout(&self, clock: Clock) -> Option<(Duration, ValidatorId)> {
        let owed = self.ranges.values().filter(|range| range.answer.is_none());
        let timeouts = owed.map(|Range { source, asked, .. }| {
            let last_answer = self.sources.get(source).map_or(*asked, |it| it.last_answer);
            (last_answer.max(*asked).saturating_add(clock.delta.saturating_mul(PATIENCE)), *source)
        });
        timeouts.min()
    }

    /// When the first range will count as holding the log up. That takes another source which has nothing to do.
    fn holdup(&self, clock: Clock) -> Option<Duration> {
        let (first, range) = self.ranges.first_key_value().filter(|(_, it)| it.answer.is_none())?;
        let idle =
            self.candidates(clock).into_iter().filter(|it| it.owed == 0 && it.goal >= *first);
        let usual = idle.map(|candidate| candidate.latency).min()?;
        Some(range.asked.saturating_add(usual.saturating_mul(SLOWNESS).max(clock.delta / 2)))
    }

    /// Gives up on what a slow source owes. It has cost this much time.
    fn take_back(&mut self, peer: &ValidatorId, cost: Duration, clock: Clock) {
        self.ranges.retain(|_, range| !range.is_owed_by(peer));
        self.sources.get_mut(peer).into_iter().for_each(|source| source.note_fault(cost, clock));
    }

    /// Walks the window from its start, and asks for each gap from the source that owes the least.
    fn fill_window(&mut self, sequence: Sequence, peers: &Peers, io: &mut Io) {
        let mut candidates = self.candidates(io.clock);
        let count = (RANGE_SIZE / self.segment_size.max(1)) as u64;
        let count = count.clamp(1, MAX_SEGMENTS_PER_ANSWER);
        let (mut next, mut filled) = (sequence.next(), 0);
        while filled < self.window {
            let before = self.ranges.range(..=next).next_back();
            if let Some((first, range)) = before.filter(|(_, range)| range.last >= next) {
                filled += self.cost(*first, range);
                next = range.last.next();
                continue;
            }
            let able =
                candidates.iter_mut().filter(|it| it.goal >= next && it.owed < MAX_OWED_BYTES);
            let Some(candidate) = able.min_by_key(|it| it.owed) else { return };
            let gap_end = self.ranges.range(next..).next().map(|(first, _)| Sequence(first.0 - 1));
            let last = next.plus(count - 1).min(candidate.goal);
            let last = gap_end.map_or(last, |end| end.min(last));
            let request = Frame::RequestRange { first: next, count: last.0 - next.0 + 1 };
            io.packets.send(peers.link(candidate.id), &request);
            let range = Range { last, source: candidate.id, asked: io.clock.now, answer: None };
            candidate.owed += self.cost(next, &range);
            self.ranges.insert(next, range);
        }
    }

    /// The sources to ask now, best first.
    fn candidates(&self, clock: Clock) -> Vec<Candidate> {
        let ready = self.sources.iter().filter_map(|(id, source)| {
            Some((source.faults, source.latency_if_ready(clock.now)?, *id, source.goal))
        });
        let mut ready: Vec<_> = ready.collect();
        ready.sort_unstable();
        let candidates = ready.into_iter().take(MAX_SOURCES).map(|(_, latency, id, goal)| {
            let owed = self.ranges.iter().filter(|(_, range)| range.is_owed_by(&id));
            let owed = owed.map(|(first, range)| self.cost(*first, range)).sum();
            Candidate { id, goal, latency, owed }
        });
        candidates.collect()
    }

    /// How much of the window a range takes. Until it has been answered that is an estimate.
    fn cost(&self, first: Sequence, range: &Range) -> usize {
        let expected = (range.last.0 - first.0 + 1) as usize * self.segment_size;
        range.answer.as_ref().map_or(expected.max(MIN_RANGE_COST), |answer| answer.size)
    }
}

impl Range {
    fn is_owed_by(&self, peer: &ValidatorId) -> bool {
        self.source == *peer && self.answer.is_none()
    }
}
