//! The sending ends of one member's streams.
//!
//! All its messages are numbered in one list, so a broadcast is kept once and a peer costs only a cursor.
//! A replay of the journal makes the same list again. What a peer leaves unacknowledged moves to disk,
//! because dropping it could halt the epoch and waiting for that peer would.

use std::collections::{BTreeMap, VecDeque};

use certify::Epoch;
use stake::MemberIndex;

use crate::net::{
    packets::Link,
    wire::{Envelope, Frame},
};
use crate::timing::{Clock, Retry};
use crate::{Error, Key, Table, io::Io, storage::Disk};

/// How much a stream sends ahead of its acknowledgements, give or take one message.
pub(super) const WINDOW: usize = 1 << 20;
/// The same, after a timeout and until the peer answers.
const PROBING_WINDOW: usize = 8 << 10;
const IN_MEMORY: usize = 4 << 20;

/// A message, and the member that it is for unless it is for all.
type Item = (Option<MemberIndex>, Envelope);

pub(super) struct Outbox {
    epoch: Epoch,
    seat: MemberIndex,
    items: VecDeque<Item>,
    /// How many come before `items`. Messages are numbered from one.
    gone: u64,
    size: usize,
    cursors: BTreeMap<MemberIndex, Cursor>,
    /// Whether some cursor may be able to move.
    dirty: bool,
}

struct Cursor {
    link: Link,
    acked: u64,
    /// The last message that was looked at, and the last of those that was for this peer.
    scanned: u64,
    sent: u64,
    /// The number and size of each unacknowledged message.
    in_flight: VecDeque<(u64, usize)>,
    room_used: usize,
    window: usize,
    retry: Retry,
}

impl Cursor {
    /// The last message that this peer will never need.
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
            room_used: 0,
            window: WINDOW,
            retry: Retry::AT_ONCE,
        };
        let cursors = links.map(|(member, link)| (member, cursor(link))).collect();
        Self { epoch, seat, items: VecDeque::new(), gone: 0, size: 0, cursors, dirty: false }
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
        if self.size > IN_MEMORY {
            self.trim();
            while self.size > IN_MEMORY / 2
                && let Some(item) = self.pop()
            {
                disk.write(self.key(self.gone), &item)?;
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
        // After a restart or a timeout, the peer may be ahead of what was sent.
        (cursor.acked, cursor.sent, cursor.scanned) =
            (number, cursor.sent.max(number), cursor.scanned.max(number));
        let count = cursor.in_flight.partition_point(|(sent, _)| *sent <= number);
        cursor.room_used -= cursor.in_flight.drain(..count).map(|(_, size)| size).sum::<usize>();
        (cursor.window, cursor.retry) = (WINDOW, Retry::start(clock));
        self.dirty |= cursor.scanned < self.gone + self.items.len() as u64;
    }

    /// Sends what each peer's window allows.
    pub fn flush(&mut self, io: &mut Io) -> Result<(), Error> {
        if !std::mem::take(&mut self.dirty) {
            return Ok(());
        }
        let mut cursors = std::mem::take(&mut self.cursors);
        let sent = cursors.iter_mut().try_for_each(|(peer, cursor)| self.send(*peer, cursor, io));
        self.cursors = cursors;
        sent
    }

    fn send(&self, peer: MemberIndex, cursor: &mut Cursor, io: &mut Io) -> Result<(), Error> {
        while cursor.scanned < self.last() && cursor.room_used < cursor.window {
            let number = cursor.scanned + 1;
            cursor.scanned = number;
            let Some(envelope) = self.message_for(peer, number, &io.disk)? else { continue };
            if cursor.in_flight.is_empty() && cursor.window == WINDOW {
                cursor.retry = Retry::start(io.clock);
            }
            cursor.in_flight.push_back((number, envelope.size()));
            cursor.room_used += envelope.size();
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
                (cursor.scanned, cursor.sent) = (cursor.done(), cursor.acked);
                cursor.in_flight.clear();
                (cursor.room_used, cursor.window, self.dirty) = (0, PROBING_WINDOW, true);
            }
        }
        self.trim();
    }

    fn message_for(
        &self,
        peer: MemberIndex,
        number: u64,
        disk: &Disk,
    ) -> Result<Option<Envelope>, Error> {
        let pick = |(to, envelope): &Item| to.is_none_or(|to| to == peer).then(|| envelope.clone());
        if number > self.gone {
            return Ok(pick(&self.items[(number - self.gone - 1) as usize]));
        }
        let key = self.key(number);
        Ok(pick(&disk.store().read(key)?.intact().ok_or(Error::Damaged(key))?))
    }

    /// Forgets the messages that every peer is done with.
    fn trim(&mut self) {
        let done = self.cursors.values().map(Cursor::done).min().unwrap_or(u64::MAX);
        while self.gone < done && self.pop().is_some() {}
    }

    fn pop(&mut self) -> Option<Item> {
        let item = self.items.pop_front()?;
        (self.gone, self.size) = (self.gone + 1, self.size - item.1.size());
        Some(item)
    }

    fn last(&self) -> u64 {
        self.gone + self.items.len() as u64
    }

    fn key(&self, number: u64) -> Key {
        Key::at(Table::Outbox, self.epoch.0, u128::from(self.seat.0) << 64 | u128::from(number))
    }
}
