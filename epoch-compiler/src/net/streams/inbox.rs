//! The receiving end of one stream. It puts the messages in order, and fetches the batches that they name.
//!
//! A message is acknowledged only once it is in the journal. So a receiver that cannot take more stops acknowledging,
//! and the sender's [`outbox`](super::outbox) stops when its window is full.

use std::collections::{BTreeMap, BTreeSet};

use certify::Epoch;
use log_core::Digest;

use super::{Numbered, outbox::WINDOW};
use crate::net::{
    packets::Link,
    wire::{Envelope, Frame},
};
use crate::{
    io::Io,
    timing::{Clock, Retry},
};

pub(super) struct Inbox {
    epoch: Epoch,
    pub link: Link,
    /// The number of the last message that was taken for the protocol.
    taken: u64,
    /// The messages not taken yet, each with its own number. The key is the number of the message before it in the
    /// stream.
    waiting: BTreeMap<u64, (u64, Envelope)>,
    size: usize,
    /// The next message, if it was too large for memory and is on disk.
    spilled: Option<OnDisk>,
    /// How many bytes have been taken since the last acknowledgement.
    unacknowledged: usize,
    /// Batches that waiting messages name, and that have been asked of the sender.
    missing: BTreeSet<Digest>,
    fetch: Retry,
    /// What the next message was expected to cost when its sender last could not pay, or zero.
    pub unaffordable: usize,
}

#[derive(Clone, Copy)]
struct OnDisk {
    number: u64,
    size: usize,
    /// How many batches it names.
    batches: usize,
}

/// The next message of a stream, when nothing is being fetched for it.
pub(super) enum Head<'a> {
    InMemory(&'a Envelope),
    OnDisk { size: usize, batches: usize },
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
            spilled: None,
            unaffordable: 0,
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

    /// The batches that the waiting messages name. `None` if one of those messages is on disk.
    pub fn named_batches(&self) -> Option<impl Iterator<Item = &Digest>> {
        let named = self.waiting.values().flat_map(|(_, envelope)| &envelope.batches);
        self.spilled.is_none().then_some(named)
    }

    /// Whether this message is new, and within the window that a correct sender keeps to.
    pub fn wants(&mut self, Numbered { after, number, envelope }: &Numbered) -> bool {
        if *number <= self.taken {
            // The sender missed an acknowledgement, so send the next one without waiting for a tick.
            self.unacknowledged = WINDOW;
        }
        // The next message in order is wanted even if the buffer is full. Otherwise later messages could fill the buffer
        // and block the stream for ever.
        let is_next = *after == self.taken;
        let is_held = self.waiting.contains_key(after) || (is_next && self.spilled.is_some());
        (self.size < WINDOW || is_next)
            && (self.taken..*number).contains(after)
            && !is_held
            && envelope.fits()
    }

    pub fn keep(&mut self, Numbered { after, number, envelope }: Numbered) {
        self.size += envelope.size();
        self.waiting.insert(after, (number, envelope));
    }

    /// Notes that the next message has been written to disk.
    pub fn keep_on_disk(&mut self, Numbered { number, envelope, .. }: &Numbered) {
        self.spilled = Some(OnDisk {
            number: *number,
            size: envelope.size(),
            batches: envelope.batches.len(),
        });
    }

    /// Forgets the message on disk, which cannot be read. It has not been acknowledged, so it will come again.
    pub fn forget_on_disk(&mut self) {
        self.spilled = None;
    }

    /// Asks the sender for batches.
    pub fn fetch(&mut self, mut digests: Vec<Digest>, io: &mut Io) {
        if self.missing.is_empty() {
            self.fetch = Retry::start(io.clock);
        }
        digests.retain(|digest| self.missing.insert(*digest));
        io.packets.send_digests(self.link, Frame::Fetch, &digests);
    }

    /// Notes that a batch has come. The others that were asked for are then repeated soon, whether or not it was `kept`.
    pub fn found(&mut self, digest: &Digest, kept: bool, clock: Clock) {
        if kept {
            self.missing.remove(digest);
            self.unaffordable = 0;
        }
        self.fetch.hurry(clock);
    }

    pub fn is_fetching(&self) -> bool {
        !self.missing.is_empty()
    }

    /// The next message, if it has arrived and so have its batches.
    pub fn peek(&self) -> Option<Head<'_>> {
        if let Some(OnDisk { size, batches, .. }) = self.spilled {
            return self.missing.is_empty().then_some(Head::OnDisk { size, batches });
        }
        let (_, envelope) = self.waiting.get(&self.taken)?;
        let is_fetching =
            self.is_fetching() && envelope.batches.iter().any(|it| self.missing.contains(it));
        (!is_fetching).then_some(Head::InMemory(envelope))
    }

    /// Moves past the next message. Returns its number, and the batches that are no longer waited for.
    pub fn pop(&mut self) -> Option<(u64, BTreeSet<Digest>)> {
        let (number, size) = match self.spilled.take() {
            Some(OnDisk { number, size, .. }) => (number, size),
            None => {
                let (number, envelope) = self.waiting.remove(&self.taken)?;
                self.size -= envelope.size();
                (number, envelope.size())
            }
        };
        self.taken = number;
        self.unacknowledged += size;
        self.unaffordable = 0;
        let mut abandoned = BTreeSet::new();
        // Drop the buffered messages that this one's number has skipped over. Only a faulty sender causes any.
        while let Some(passed) = self.waiting.first_entry().filter(|entry| *entry.key() < number) {
            self.size -= passed.remove().1.size();
            abandoned.append(&mut self.missing);
        }
        Some((number, abandoned))
    }

    /// Acknowledges without waiting for the tick, if a quarter of the sender's window is unacknowledged.
    pub fn acknowledge_early(&mut self, io: &mut Io) {
        if self.unacknowledged >= WINDOW / 4 {
            self.acknowledge(io);
        }
    }

    /// Acknowledges, and asks again for up to `most` of the missing batches.
    pub fn tick(&mut self, most: usize, io: &mut Io) {
        self.acknowledge(io);
        if self.is_fetching() && io.retry(&mut self.fetch) {
            io.packets.send_digests(
                self.link,
                Frame::Fetch,
                &self.missing.iter().copied().take(most).collect::<Vec<_>>(),
            );
        }
    }

    fn acknowledge(&mut self, io: &mut Io) {
        if std::mem::take(&mut self.unacknowledged) > 0 {
            io.packets.send(self.link, &Frame::Ack(self.epoch, self.taken));
        }
    }
}
