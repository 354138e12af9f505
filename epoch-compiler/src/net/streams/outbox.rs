//! The sending ends of one member's streams.
//!
//! All the member's messages are numbered in one list, so a broadcast or a [`Run`] is stored once and each peer needs only
//! a cursor into the list. A reboot rebuilds the same list from the last [save](saving) and the journal. When a peer leaves too much unacknowledged, the
//! oldest messages move to disk. Dropping them could stall the epoch, and so could waiting for that peer, which may be
//! faulty.
//!
//! A new message goes out for free. A peer pays for every message that it is sent later than that, or again.

mod saving;

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};

use certify::Epoch;
use stake::MemberIndex;

use super::run::Run;
use crate::net::{
    budget::Work,
    packets::Link,
    peers::Peers,
    wire::{Envelope, Frame},
};
use crate::storage::{Disk, Spilled};
use crate::timing::{Clock, Retry};
use crate::{Error, Key, Warning, io::Io};
pub(super) use saving::SavedOutbox;

/// A stream stops sending once this many bytes are unacknowledged. The last message may cross the limit.
pub(super) const WINDOW: usize = 1 << 20;
/// The smaller window that applies from a timeout until the peer next acknowledges something.
const PROBING_WINDOW: usize = 8 << 10;
const MAX_BYTES_IN_MEMORY: usize = 4 << 20;

pub(super) struct Outbox {
    epoch: Epoch,
    seat: MemberIndex,
    runs: VecDeque<Run>,
    /// How many messages come before `runs`: those on disk, and those that no peer needs. Messages are numbered from
    /// one.
    evicted: u64,
    size: usize,
    /// What `evicted` was at the last save. A reboot does not write the messages up to there again.
    saved: u64,
    /// The size of the largest run on disk.
    largest_on_disk: usize,
    cursors: BTreeMap<MemberIndex, Cursor>,
    /// Whether there may be something to send to some peer.
    dirty: bool,
    /// The messages after this one are new. None are at first, since a replay may have put any number here.
    flushed: u64,
}

/// How far the stream to one peer has got through the list.
struct Cursor {
    link: Link,
    acked: u64,
    /// The last message that has been either sent to this peer or skipped as being for another.
    scanned: u64,
    /// The last message that has been sent to this peer.
    sent: u64,
    /// The number and size of each unacknowledged message.
    in_flight: VecDeque<(u64, usize)>,
    bytes_in_flight: usize,
    window: usize,
    retry: Retry,
    /// Whether the next message for this peer is damaged for good, so that the stream cannot go on.
    is_broken: bool,
}

impl Cursor {
    /// The number up to which this peer needs no message again.
    fn done(&self) -> u64 {
        self.in_flight.front().map_or(self.scanned, |(number, _)| number - 1)
    }
}

impl Outbox {
    pub fn new(
        epoch: Epoch,
        seat: MemberIndex,
        links: impl Iterator<Item = (MemberIndex, Link)>,
    ) -> Self {
        let cursor = |link| Cursor {
            link,
            acked: 0,
            scanned: 0,
            sent: 0,
            in_flight: VecDeque::new(),
            bytes_in_flight: 0,
            window: WINDOW,
            retry: Retry::AT_ONCE,
            is_broken: false,
        };
        let cursors = links.map(|(member, link)| (member, cursor(link))).collect();
        Self {
            epoch,
            seat,
            runs: VecDeque::new(),
            saved: 0,
            evicted: 0,
            size: 0,
            largest_on_disk: 0,
            cursors,
            dirty: false,
            flushed: u64::MAX,
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Adds the message to the last run, if it differs from that only in its receiver. Returns whether it did.
    pub fn repeat(&mut self, to: MemberIndex, envelope: &Envelope) -> bool {
        let Some(last) = self.runs.back_mut() else { return false };
        self.size -= last.size();
        let is_added = last.extend(to, envelope);
        self.size += last.size();
        self.dirty |= is_added;
        is_added
    }

    pub fn push(
        &mut self,
        to: Option<MemberIndex>,
        envelope: Envelope,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        if self.size > MAX_BYTES_IN_MEMORY {
            self.spill(MAX_BYTES_IN_MEMORY / 2, disk)?;
        }
        let run = Run::new(self.last() + 1, to, envelope);
        self.size += run.size();
        self.runs.push_back(run);
        self.dirty = true;
        Ok(())
    }

    /// Leaves at most this many bytes in memory. The oldest runs that a peer still needs move to disk, each under the
    /// number of its first message.
    fn spill(&mut self, left: usize, disk: &mut Disk) -> Result<(), Error> {
        self.trim();
        while self.size > left
            && let Some(run) = self.pop()
        {
            self.largest_on_disk = self.largest_on_disk.max(run.size());
            disk.write(self.key(run.first()), &run)?;
        }
        Ok(())
    }

    pub fn acknowledge(&mut self, peer: MemberIndex, number: u64, clock: Clock) {
        let last = self.last();
        let number = number.min(last);
        let Some(cursor) = self.cursors.get_mut(&peer).filter(|cursor| cursor.acked < number)
        else {
            return;
        };
        // A reboot or a timeout moves `sent` back, so a peer may acknowledge messages that are due to be sent again.
        cursor.acked = number;
        cursor.sent = cursor.sent.max(number);
        cursor.scanned = cursor.scanned.max(number);
        let count = cursor.in_flight.partition_point(|(sent, _)| *sent <= number);
        cursor.bytes_in_flight -=
            cursor.in_flight.drain(..count).map(|(_, size)| size).sum::<usize>();
        cursor.window = WINDOW;
        cursor.retry = Retry::start(clock);
        self.dirty |= cursor.scanned < last;
    }

    pub fn acknowledged_by(&self, peer: MemberIndex) -> u64 {
        self.cursors.get(&peer).map_or(0, |cursor| cursor.acked)
    }

    pub fn is_owed_by(&self, peer: MemberIndex) -> bool {
        self.has_timed_out(peer)
            || self.cursors.get(&peer).is_some_and(|it| !it.in_flight.is_empty())
    }

    /// Whether `peer` has acknowledged nothing since the last timeout.
    pub fn has_timed_out(&self, peer: MemberIndex) -> bool {
        self.cursors.get(&peer).is_some_and(|cursor| cursor.window == PROBING_WINDOW)
    }

    /// Sends what each peer's window and budget allow.
    pub fn flush(&mut self, peers: &mut Peers, io: &mut Io) -> Result<(), Error> {
        if std::mem::take(&mut self.dirty) {
            let mut cursors = std::mem::take(&mut self.cursors);
            let sent = cursors
                .iter_mut()
                .try_for_each(|(peer, cursor)| self.send(*peer, cursor, peers, io));
            self.cursors = cursors;
            sent?;
        }
        self.flushed = self.last();
        Ok(())
    }

    fn send(
        &mut self,
        peer: MemberIndex,
        cursor: &mut Cursor,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        while cursor.scanned < self.last()
            && cursor.bytes_in_flight < cursor.window
            && !cursor.is_broken
        {
            let next = cursor.scanned + 1;
            let expected = self.in_memory(next).map_or(self.largest_on_disk, Run::size);
            let is_free = next > self.flushed;
            let admit = || peers.admit(&cursor.link.remote, Work::Resending, expected, io.clock);
            let payer = if is_free { None } else { admit() };
            if !is_free && payer.is_none() {
                self.dirty = true;
                io.wake_at(io.clock.now);
                break;
            }
            let run = match self.run(next, &io.disk) {
                // A reboot would not mend this, so stopping would only cost the other peers this member too.
                Err(Error::Damaged(_)) if next <= self.saved => {
                    io.output.warnings.push(Warning::LostMessage(cursor.link.remote));
                    cursor.is_broken = true;
                    break;
                }
                run => run?,
            };
            let message = run.next_for(peer, next);
            if let Some(payer) = payer.filter(|_| message.is_some() || next <= self.evicted) {
                peers.charge(payer, run.size(), io.clock);
            }
            let Some((number, envelope)) = message else {
                cursor.scanned = run.last();
                continue;
            };
            cursor.scanned = number;
            if cursor.in_flight.is_empty() && cursor.window == WINDOW {
                cursor.retry = Retry::start(io.clock);
            }
            cursor.in_flight.push_back((number, envelope.size()));
            cursor.bytes_in_flight += envelope.size();
            let after = std::mem::replace(&mut cursor.sent, number);
            io.packets
                .send(cursor.link, &Frame::Message { epoch: self.epoch, after, number, envelope });
        }
        Ok(())
    }

    /// Starts again from the first unacknowledged message of each stream that has timed out.
    pub fn tick(&mut self, io: &mut Io) {
        for cursor in self.cursors.values_mut() {
            if !cursor.in_flight.is_empty() && io.retry(&mut cursor.retry) {
                cursor.scanned = cursor.done();
                cursor.sent = cursor.acked;
                cursor.in_flight.clear();
                cursor.bytes_in_flight = 0;
                cursor.window = PROBING_WINDOW;
                self.dirty = true;
            }
        }
        self.trim();
    }

    fn in_memory(&self, number: u64) -> Option<&Run> {
        let index = self.runs.partition_point(|run| run.last() < number);
        self.runs.get(index).filter(|_| number > self.evicted)
    }

    /// The run that holds the message with this number.
    fn run(&self, number: u64, disk: &Disk) -> Result<Cow<'_, Run>, Error> {
        if let Some(run) = self.in_memory(number) {
            return Ok(Cow::Borrowed(run));
        }
        let key = self.find(number, disk)?;
        let run = disk.store().read_if(key, |run: &Run| run.holds(number))?;
        run.intact().map(Cow::Owned).ok_or(Error::Damaged(key))
    }

    /// The key of the last run on disk that starts at or before this message. Most runs have one message, so the search
    /// starts narrow.
    fn find(&self, number: u64, disk: &Disk) -> Result<Key, Error> {
        let mut reach = 0;
        loop {
            let keys = disk.store().keys(self.key(number - reach)..=self.key(number))?;
            if !keys.is_empty() || reach == number {
                return Ok(keys.last().copied().unwrap_or(self.key(number)));
            }
            reach = reach.saturating_mul(4).saturating_add(1).min(number);
        }
    }

    /// The number up to which no peer needs a message again.
    fn done(&self) -> u64 {
        self.cursors.values().map(Cursor::done).min().unwrap_or(u64::MAX)
    }

    /// Forgets the messages that every peer is done with.
    fn trim(&mut self) {
        let done = self.done();
        while self.runs.front().is_some_and(|run| run.last() <= done) {
            self.pop();
        }
    }

    fn pop(&mut self) -> Option<Run> {
        let run = self.runs.pop_front()?;
        self.evicted = run.last();
        self.size -= run.size();
        Some(run)
    }

    /// The number of the last message.
    pub fn last(&self) -> u64 {
        self.runs.back().map_or(self.evicted, Run::last)
    }

    fn key(&self, number: u64) -> Key {
        Spilled::Sent(self.seat, number).key(self.epoch)
    }
}
