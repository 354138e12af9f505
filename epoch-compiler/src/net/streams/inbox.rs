//! The receiving end of one stream. A message is acknowledged only once it is in the journal, so a
//! receiver that cannot take more simply holds its sender back.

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
    /// The number of the last message taken.
    taken: u64,
    /// By the number of the message before each.
    waiting: BTreeMap<u64, (u64, Envelope)>,
    size: usize,
    /// How much has been taken since the last acknowledgement.
    unacknowledged: usize,
    /// Batches that waiting messages name, and that have been asked of the sender.
    missing: BTreeSet<Digest>,
    fetch: Retry,
    /// For what the sender makes this process store and read.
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

    /// Notes, in a replay, that the message with this number was taken.
    pub fn skip_to(&mut self, number: u64) {
        self.taken = number;
    }

    /// Returns whether the message is new and has been kept.
    pub fn receive(&mut self, after: u64, number: u64, envelope: &Envelope) -> bool {
        if number <= self.taken {
            // The sender missed an acknowledgement, so the next goes at once.
            self.unacknowledged = WINDOW;
        }
        // The next message is always let in, or later ones could fill the room for good.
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
        // Only a faulty sender numbers its messages so that some are passed over.
        while let Some(passed) = self.waiting.first_entry().filter(|entry| *entry.key() < number) {
            self.size -= passed.remove().1.size();
            self.missing.clear();
        }
        Some((number, envelope))
    }

    /// Acknowledges without waiting for the tick, if the sender's window calls for it.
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
