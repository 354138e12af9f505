//! The sending ends of one member's streams.
//!
//! All the member's messages are numbered in one list, so a broadcast is stored once and each peer needs only a cursor
//! into the list. A replay of the journal rebuilds the same list. When a peer leaves too much unacknowledged, the
//! oldest messages move to disk. Dropping them could stall the epoch, and so could waiting for that peer, which may be
//! faulty.
//!
//! A new message goes out for free. A peer pays for every message that it is sent later than that, or again.

use std::collections::{BTreeMap, VecDeque};

use certify::Epoch;
use stake::MemberIndex;

use crate::net::{
    budget::Work,
    packets::Link,
    peers::Peers,
    wire::{Envelope, Frame},
};
use crate::storage::{Disk, Spilled};
use crate::timing::{Clock, Retry};
use crate::{Error, Key, io::Io};

/// A stream stops sending once this many bytes are unacknowledged. The last message may cross the limit.
pub(super) const WINDOW: usize = 1 << 20;
/// The smaller window that applies from a timeout until the peer next acknowledges something.
const PROBING_WINDOW: usize = 8 << 10;
const MAX_BYTES_IN_MEMORY: usize = 4 << 20;

/// A message with its receiver, which is `None` for a broadcast.
type Item = (Option<MemberIndex>, Envelope);

pub(super) struct Outbox {
    epoch: Epoch,
    seat: MemberIndex,
    items: VecDeque<Item>,
    /// How many messages come before `items`: those on disk, and those that no peer needs. Messages are numbered from
    /// one.
    evicted: u64,
    size: usize,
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
    /// The size of the next message, if it has been read and the peer could not pay for it.
    unaffordable: usize,
    retry: Retry,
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
            unaffordable: 0,
            retry: Retry::AT_ONCE,
        };
        let cursors = links.map(|(member, link)| (member, cursor(link))).collect();
        Self {
            epoch,
            seat,
            items: VecDeque::new(),
            evicted: 0,
            size: 0,
            cursors,
            dirty: false,
            flushed: u64::MAX,
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn push(
        &mut self,
        to: Option<MemberIndex>,
        envelope: Envelope,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        if self.size > MAX_BYTES_IN_MEMORY {
            self.trim();
            while self.size > MAX_BYTES_IN_MEMORY / 2
                && let Some(item) = self.pop()
            {
                disk.write(self.key(self.evicted), &item)?;
            }
        }
        self.size += envelope.size();
        self.items.push_back((to, envelope));
        self.dirty = true;
        Ok(())
    }

    pub fn acknowledge(&mut self, peer: MemberIndex, number: u64, clock: Clock) {
        let number = number.min(self.last());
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
        self.dirty |= cursor.scanned < self.evicted + self.items.len() as u64;
    }

    pub fn acknowledged_by(&self, peer: MemberIndex) -> u64 {
        self.cursors.get(&peer).map_or(0, |cursor| cursor.acked)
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
        while cursor.scanned < self.last() && cursor.bytes_in_flight < cursor.window {
            let (number, id) = (cursor.scanned + 1, &cursor.link.remote);
            let is_free = number > self.flushed;
            if !is_free && peers.admit(id, Work::Resending, cursor.unaffordable, io.clock).is_none()
            {
                self.dirty = true;
                io.wake_at(io.clock.now);
                break;
            }
            let (to, envelope) = self.item(number, &io.disk)?;
            let is_for_peer = to.is_none_or(|to| to == peer);
            let cost = if is_for_peer || number <= self.evicted { envelope.size() } else { 0 };
            if !is_free && !peers.pay(id, Work::Resending, cost, io.clock) {
                cursor.unaffordable = cost;
                continue;
            }
            cursor.unaffordable = 0;
            cursor.scanned = number;
            if !is_for_peer {
                continue;
            }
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

    fn item(&self, number: u64, disk: &Disk) -> Result<Item, Error> {
        if number > self.evicted {
            return Ok(self.items[(number - self.evicted - 1) as usize].clone());
        }
        let key = self.key(number);
        disk.store().read(key)?.intact().ok_or(Error::Damaged(key))
    }

    /// Forgets the messages that every peer is done with.
    fn trim(&mut self) {
        let done = self.cursors.values().map(Cursor::done).min().unwrap_or(u64::MAX);
        while self.evicted < done && self.pop().is_some() {}
    }

    fn pop(&mut self) -> Option<Item> {
        let item = self.items.pop_front()?;
        self.evicted += 1;
        self.size -= item.1.size();
        Some(item)
    }

    /// The number of the last message.
    pub fn last(&self) -> u64 {
        self.evicted + self.items.len() as u64
    }

    fn key(&self, number: u64) -> Key {
        Spilled::Sent(self.seat, number).key(self.epoch)
    }
}
