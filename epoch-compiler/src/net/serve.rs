//! Serving the certified log to anyone who asks.
//!
//! This is the other side of [`catch_up`](super::catch_up): it answers requests for segments, and pushes new segments
//! to followers. All that it sends is charged to the peer's budget.
//!
//! A peer that [reads ahead](super::read_ahead) gets the stored batches as they are, since hashing them would cost more than
//! sending them. It checks them in any case, and takes a damaged range from another peer.

use std::{collections::VecDeque, ops::RangeInclusive};

use certify::{Relaunch, Sequence, ValidatorId};

use super::peers::{Payer, Peers};
use super::{budget::Work, packets::Link, prices, wire, wire::Frame};
use crate::chain::relaunches::first_from;
use crate::storage::archive::{self, StoredSegment};
use crate::{Archive, Error, Segment, Warning, io::Io};

/// The most segments in one answer. A follower is also sent at most this many beyond the last checkpoint it has
/// reported.
pub(crate) const MAX_SEGMENTS_PER_ANSWER: u64 = 128;
/// An answer also ends once it reaches this size. The segment that crosses the limit still fits in the same packet.
pub(super) const FULL_ANSWER_SIZE: usize = 2 << 20;
/// This many of the latest segments are served without reading and hashing them again.
const MAX_CACHED_SEGMENTS: usize = 4;

/// The log that is served.
pub(crate) struct Servable<'a> {
    /// The segments in the store.
    pub kept: RangeInclusive<Sequence>,
    /// The relaunches that it has crossed.
    pub relaunches: &'a [Relaunch],
}

/// Whether the batches that are read from the store are checked against their digests.
#[derive(Clone, Copy)]
enum Reading {
    Checked,
    Unchecked,
}

#[derive(Default)]
pub(crate) struct Server {
    latest: VecDeque<Segment>,
    /// Whether some follower may lack a segment that has not been sent to it.
    owing: bool,
}

impl Server {
    pub fn add(&mut self, segment: Segment) {
        if self.latest.len() == MAX_CACHED_SEGMENTS {
            self.latest.pop_front();
        }
        self.latest.push_back(segment);
        self.owing = true;
    }

    /// Answers a request with one packet of the segments from `first` on.
    pub fn answer(
        &self,
        link: Link,
        first: Sequence,
        log: &Servable,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        let first = first.max(Sequence(1));
        if first < *log.kept.start() {
            io.packets.send(link, &Frame::Pruned(*log.kept.start()));
            return Ok(());
        }
        self.send_answer(link, (first, MAX_SEGMENTS_PER_ANSWER), Reading::Checked, log, peers, io)
            .map(drop)
    }

    /// Answers a request for up to `count` segments from `first` on with one packet, or declines it.
    pub fn answer_range(
        &self,
        link: Link,
        (first, count): (Sequence, u64),
        log: &Servable,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        let is_answered = count > 0
            && first > Sequence(0)
            && log.kept.contains(&first)
            && peers.pay(&link.remote, Work::Serving, prices::RANGE, io.clock)
            && self.send_answer(link, (first, count), Reading::Unchecked, log, peers, io)?;
        if !is_answered {
            io.packets.send(link, &Frame::Declined(first));
        }
        Ok(())
    }

    /// Sends as many of these segments as make one answer, and returns whether that was any.
    fn send_answer(
        &self,
        link: Link,
        (first, count): (Sequence, u64),
        reading: Reading,
        log: &Servable,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<bool, Error> {
        let mut size = 0;
        for sequence in
            (first.0..=log.kept.end().0).take(count.min(MAX_SEGMENTS_PER_ANSWER) as usize)
        {
            let payer = self.admit(&link.remote, Sequence(sequence), peers, io);
            let Some(payer) = payer.filter(|_| size < FULL_ANSWER_SIZE) else { break };
            if size == 0 {
                io.packets.cut(link);
            }
            let Some(sent) =
                self.send(link, (Sequence(sequence), reading), log, payer, peers, io)?
            else {
                break;
            };
            size += sent;
        }
        Ok(size > 0)
    }

    /// Notes that a follower has joined or has reported progress.
    pub fn remind(&mut self) {
        self.owing = true;
    }

    /// Sends each follower the segments that it lacks, if they are in the store.
    pub fn push(&mut self, log: &Servable, peers: &mut Peers, io: &mut Io) -> Result<(), Error> {
        if !std::mem::take(&mut self.owing) {
            return Ok(());
        }
        for id in peers.followers() {
            while let Some(peer) = peers.get_mut(&id)
                && let Some((local, sent)) =
                    peer.following.map(|(local, sent)| (local, sent.max(peer.claimed())))
                && log.kept.contains(&sent.next())
                && sent < peer.claimed().plus(MAX_SEGMENTS_PER_ANSWER)
            {
                let Some(payer) = self.admit(&id, sent.next(), peers, io) else {
                    self.owing = true;
                    io.wake_at(io.clock.now);
                    break;
                };
                let following = self
                    .send(
                        Link { local, remote: id },
                        (sent.next(), Reading::Checked),
                        log,
                        payer,
                        peers,
                        io,
                    )?
                    .map(|_| (local, sent.next()));
                peers.get_mut(&id).into_iter().for_each(|peer| peer.following = following);
            }
        }
        Ok(())
    }

    fn cached(&self, sequence: Sequence) -> Option<&Segment> {
        self.latest.iter().find(|segment| segment.sequence() == sequence)
    }

    fn admit(&self, id: &ValidatorId, sequence: Sequence, peers: &Peers, io: &Io) -> Option<Payer> {
        let expected = self.cached(sequence).map_or(Segment::MAX_SIZE, Segment::size);
        peers.admit(id, Work::Serving, expected, io.clock)
    }

    /// Sends one segment and returns its size. A damaged record gives a warning and `None` rather than an error,
    /// because a peer's request must never stop this process.
    fn send(
        &self,
        link: Link,
        (sequence, reading): (Sequence, Reading),
        log: &Servable,
        payer: Payer,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<Option<usize>, Error> {
        let mut proving = 0;
        let (kept, segment, size) = match self.read(sequence, reading, log, &mut proving, io) {
            Err(Error::Damaged(key)) => {
                peers.charge(payer, FULL_ANSWER_SIZE, io.clock);
                io.output.warnings.push(Warning::CannotServe(key));
                return Ok(None);
            }
            other => other?,
        };
        peers.charge(payer, size + proving, io.clock);
        kept.inspect(|kept| io.packets.send(link, kept));
        io.packets.write(link, |bytes| wire::append_stored_segment(&segment, bytes));
        Ok(Some(size))
    }

    /// A segment and its size, after the frame that must come before it if a relaunch follows it. Adds what was read for
    /// that frame to `proving`.
    fn read(
        &self,
        sequence: Sequence,
        reading: Reading,
        log: &Servable,
        proving: &mut usize,
        io: &Io,
    ) -> Result<(Option<Frame>, StoredSegment, usize), Error> {
        let (size, segment) = match (self.cached(sequence), reading) {
            (Some(segment), _) => (segment.size(), segment.into()),
            (None, Reading::Checked) => {
                let segment = &archive::require(io.disk.store(), sequence)?;
                (segment.size(), segment.into())
            }
            (None, Reading::Unchecked) => {
                let segment = StoredSegment::read(io.disk.store(), sequence)?;
                (segment.size(), segment)
            }
        };
        let Some(next) = first_from(log.relaunches, sequence) else {
            return Ok((None, segment, size));
        };
        let len = segment.certificate.checkpoint().head.len;
        let archive = Archive::new(io.disk.store(), next.sequence);
        match archive.prove_consistency(len, next.head.len, proving) {
            // The proof reads nothing from before the segment, but no request may stop the process in any case.
            Err(Error::Pruned(_)) => Ok((None, segment, size)),
            proof => Ok((proof?.map(Frame::Kept), segment, size)),
        }
    }
}
