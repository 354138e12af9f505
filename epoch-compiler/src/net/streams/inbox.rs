//! The receiving end of one stream. It puts the messages in order, and fetches the batches that they name.
//!
//! A message is acknowledged only once it is in the journal. So a receiver that cannot take more stops acknowledging,
//! and the sender's [`outbox`](super::outbox) stops when its window is full.

use std::collections::{BTreeMap, BTreeSet};

use certify::Epoch;
use log_core::Digest;

use super::outbox::WINDOW;
use crate::net::{
    budget::Budget,
    packets::Link,
    wire::{Envelope, Frame},
};
use crate::{io::Io, timing::Retry};

pub(super) struct Inbox {
    epoch: Epoch,
    link: Link,
    /// The number of the last message that was taken for the protocol.
    taken: u64,
    /// The messages not taken yet, each with its own number. The key is the number of the message before it in the
    /// stream.
    waiting: BTreeMap<u64, (u64, Envelope)>,
    size: usize,
    /// How many bytes have been taken since the last acknowledgement.
    unacknowledged: usize,
    /// Batches that waiting messages name, and that have been asked of the sender.
    missing: BTreeSet<Digest>,
    fetch: Retry,
    /// Limits how much the sender's messages can make this process store and read.
    pub budget: Budget,
}

impl Inbox {
    pub fn new(epoch: Epoch, link: Link) -> Self {
        let (waiting, missing) = (BTreeMap::new(), BTreeSet::new());
        Self {
            epoch,
            link,
            taken: 0,
            waiting,
            size: 0,
            unacknowledged: 0,
            missing,
            fetch: Retry::AT_ONCE,
            budget: Budget::FULL,
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn taken(&self) -> u64 {
        self.taken
    }

    /// Notes, in a replay, that the message with this number was taken.
    pub fn skip_to(&mut self, number: u64) {
        self.taken = number;
    }

    /// Buffers the message `number`, which follows the message `after`. Returns whether it is new and has been kept.
    pub fn receive(&mut self, after: u64, number: u64, envelope: &Envelope) -> bool {
        if number <= self.taken {
            // The sender missed an acknowledgement, so send the next one without waiting for a tick.
            self.unacknowledged = WINDOW;
        }
        // The next message in order is kept even if the buffer is full. Otherwise later messages could fill the buffer
        // and block the stream for ever.
        let room = self.size < WINDOW || after == self.taken;
        let fresh = (self.taken..number).contains(&after) && !self.waiting.contains_key(&after);
        let kept = room && fresh && envelope.fits();
        if kept {
            self.size += envelope.size();
            self.waiting.insert(after, (number, envelope.clone()));
        }
        kept
    }

    /// Asks the sender for batches.
    pub fn fetch(&mut self, mut digests: Vec<Digest>, io: &mut Io) {
        if self.missing.is_empty() {
            self.fetch = Retry::start(io.clock);
        }
        digests.retain(|digest| self.missing.insert(*digest));
        io.packets.send_digests(self.link, Frame::Fetch, &digests);
    }

    /// Notes that a batch has arrived. Returns whether it was missing.
    pub fn found(&mut self, digest: &Digest) -> bool {
        self.missing.remove(digest)
    }

    pub fn is_fetching(&self) -> bool {
        !self.missing.is_empty()
    }

    /// The next message, if it has arrived and so have its batches.
    pub fn peek(&self) -> Option<&Envelope> {
        let (_, envelope) = self.waiting.get(&self.taken)?;
        (!envelope.batches.iter().any(|digest| self.missing.contains(digest))).then_some(envelope)
    }

    /// Takes the next message, with its number.
    pub fn pop(&mut self) -> Option<(u64, Envelope)> {
        let (number, envelope) = self.waiting.remove(&self.taken)?;
        self.taken = number;
        self.size -= envelope.size();
        self.unacknowledged += envelope.size();
        // Drop the buffered messages that this one's number has skipped over. Only a faulty sender causes any.
        while let Some(passed) = self.waiting.first_entry().filter(|entry| *entry.key() < number) {
            self.size -= passed.remove().1.size();
            self.missing.clear();
        }
        Some((number, envelope))
    }

    /// Acknowledges without waiting for the tick, if a quarter of the sender's window is unacknowledged.
    pub fn acknowledge_early(&mut self, io: &mut Io) {
        if self.unacknowledged >= WINDOW / 4 {
            self.acknowledge(io);
        }
    }

    pub fn tick(&mut self, io: &mut Io) {
        self.acknowledge(io);
        if self.is_fetching() && io.retry(&mut self.fetch) {
            io.packets.send_digests(
                self.link,
                Frame::Fetch,
                &self.missing.iter().copied().collect::<Vec<_>>(),
            );
        }
    }

    fn acknowledge(&mut self, io: &mut Io) {
        if std::mem::take(&mut self.unacknowledged) > 0 {
            io.packets.send(self.link, &Frame::Ack(self.epoch, self.taken));
        }
    }
}
