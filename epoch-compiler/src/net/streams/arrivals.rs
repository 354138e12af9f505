//! Taking in peers' messages and the batches that they name, within each sender's share of memory and of work.

use log_core::{Batch, Digest};
use stake::MemberIndex;

use super::{Ends, Streams, inbox::Head};
use crate::net::peers::{Payer, Peers};
use crate::net::{budget::Work, packets::Link, prices, share::Share, wire::Envelope};
use crate::{Error, Key, batches::EpochBatches, io::Io, storage::Spilled};

/// Once the inboxes hold this much in all, each member is held to its share of as much again. Its next message is then
/// kept on disk if need be, so that no message is too large for any member.
const CROWDED: usize = 16 << 20;
/// For a message on disk, this many batches are fetched at a time.
const MAX_FETCHED_FOR_SPILLED: usize = 64;

/// A message with its place in its stream: it follows the message `after`.
pub(crate) struct Numbered {
    pub after: u64,
    pub number: u64,
    pub envelope: Envelope,
}

/// A message that is ready for the protocol.
pub(crate) struct Arrival {
    pub number: u64,
    pub envelope: Envelope,
    pub batches: Vec<Batch>,
    /// Who pays for what the protocol does with it.
    pub payer: Payer,
}

/// The batches that a message names, as far as they are here.
#[derive(Default)]
struct Gathered {
    batches: Vec<Batch>,
    missing: Vec<Digest>,
    size: usize,
    /// What it took to read them.
    cost: usize,
}

impl Streams {
    /// Takes in a message, and asks at once for the batches that it names and this process lacks.
    pub fn receive(
        &mut self,
        link: Link,
        message: Numbered,
        kept: &mut EpochBatches,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        // Ignore a message unless the member at the other end of the authenticated link owns the id that it claims to
        // come from.
        let owner = self.epoch.committee().owner(message.envelope.from);
        let Some(ends) = self.ends(link).filter(|ends| Some(ends.peer) == owner) else {
            return Ok(());
        };
        let (key, size) = (self.spill_key(ends), message.envelope.size());
        let is_crowded = self.inbound_size() >= CROWDED;
        let Some(inbox) = self.inboxes.get_mut(&ends) else { return Ok(()) };
        self.ready.insert(ends);
        if !inbox.wants(&message) {
            return Ok(());
        }
        let share = Share::of(ends.peer, self.epoch.committee());
        if is_crowded && inbox.size() + size > share.memory(CROWDED) {
            if message.after == inbox.taken()
                && peers.pay(&link.remote, Work::Messages, size, io.clock)
            {
                io.disk.write(key, &message.envelope)?;
                inbox.keep_on_disk(&message);
            }
            return Ok(());
        }
        let named = &message.envelope.batches;
        let lookups = named.iter().filter(|digest| !kept.is_in_memory(digest)).count();
        let mut missing = Vec::new();
        // If the sender cannot pay for this now, it is done when the message's turn has come.
        if lookups == 0
            || peers.pay(&link.remote, Work::Messages, lookups * prices::LOOKUP, io.clock)
        {
            for digest in named {
                if !kept.keep_if_present(digest, &mut io.disk)? {
                    missing.push(*digest);
                }
            }
        }
        inbox.keep(message);
        self.waiting += size;
        self.fetch(ends, missing, io);
        Ok(())
    }

    fn fetch(&mut self, ends: Ends, digests: Vec<Digest>, io: &mut Io) {
        if let Some(inbox) = self.inboxes.get_mut(&ends).filter(|_| !digests.is_empty()) {
            self.fetching.extend(digests.iter().map(|digest| (*digest, ends)));
            inbox.fetch(digests, io);
        }
    }

    /// Stores a batch, whichever peer it came from, if a message is waiting for it. Of the members that have named it,
    /// the heaviest that can pay does. If none can, the batch is asked for again later.
    pub fn supply(
        &mut self,
        batch: &Batch,
        kept: &mut EpochBatches,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        let (digest, committee) = (batch.digest(), self.epoch.committee());
        let first = (digest, Ends { seat: MemberIndex(0), peer: MemberIndex(0) });
        let waiting = self.fetching.range(first..).take_while(|(other, _)| *other == digest);
        let mut waiting: Vec<_> = waiting.map(|(_, ends)| *ends).collect();
        waiting.sort_by_key(|ends| committee.weight(ends.peer));
        let mut senders = waiting.iter().rev().filter_map(|ends| committee.id(ends.peer));
        let is_paid = senders.any(|id| peers.pay(id, Work::Messages, batch.size(), io.clock));
        for ends in waiting {
            self.inboxes.entry(ends).and_modify(|inbox| inbox.found(&digest, is_paid, io.clock));
            if is_paid {
                self.fetching.remove(&(digest, ends));
                self.ready.insert(ends);
            }
        }
        if is_paid { kept.keep(batch, &mut io.disk) } else { Ok(()) }
    }

    /// Takes the next message of a stream, with its batches.
    pub fn next(
        &mut self,
        ends: Ends,
        kept: &mut EpochBatches,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<Option<Arrival>, Error> {
        let key = self.spill_key(ends);
        while let Some(inbox) = self.inboxes.get_mut(&ends) {
            let remote = inbox.link.remote;
            let admit = |expected| peers.admit(&remote, Work::Messages, expected, io.clock);
            // Working out the cost searches the message's batches, which is not done again while it is too high.
            if inbox.unaffordable > 0 && admit(inbox.unaffordable).is_none() {
                io.wake_at(io.clock.now);
                return Ok(None);
            }
            let Some(head) = inbox.peek() else {
                inbox.acknowledge_early(io);
                break;
            };
            let expected = match head {
                Head::InMemory(envelope) => {
                    let unread = envelope.batches.iter().filter(|it| !kept.is_in_memory(it));
                    let reads = (unread.count() * Batch::MAX_SIZE).min(Envelope::MAX_PAYLOAD);
                    envelope.size()
                        + reads
                        + prices::before_checking(envelope, self.epoch.committee())
                }
                Head::OnDisk { size, batches } => {
                    size + (batches * Batch::MAX_SIZE).min(Envelope::MAX_PAYLOAD)
                }
            };
            let Some(payer) = admit(expected) else {
                inbox.unaffordable = expected;
                continue;
            };
            let (envelope, is_spilled) = match head {
                Head::InMemory(envelope) => (Some(envelope.clone()), false),
                Head::OnDisk { .. } => (io.disk.store().read::<Envelope>(key)?.intact(), true),
            };
            let Some(envelope) = envelope else {
                inbox.forget_on_disk();
                continue;
            };
            let Gathered { batches, mut missing, size, cost } = gather(&envelope, kept, io)?;
            peers.charge(payer, envelope.size() + cost, io.clock);
            let is_too_large = size > Envelope::MAX_PAYLOAD;
            if !is_too_large && !missing.is_empty() {
                if is_spilled {
                    missing.truncate(MAX_FETCHED_FOR_SPILLED);
                }
                self.fetch(ends, missing, io);
                continue;
            }
            let before = inbox.size();
            let (number, abandoned) = inbox.pop().expect("the inbox has a next message");
            abandoned.into_iter().for_each(|digest| _ = self.fetching.remove(&(digest, ends)));
            self.waiting -= before - inbox.size();
            if !is_too_large {
                return Ok(Some(Arrival { number, envelope, batches, payer }));
            }
        }
        self.ready.remove(&ends);
        Ok(None)
    }

    fn spill_key(&self, Ends { seat, peer }: Ends) -> Key {
        Spilled::Received { seat, peer }.key(self.epoch.number())
    }
}

/// Reads the batches that a message names, and stops once they are more than a message may name.
fn gather(envelope: &Envelope, kept: &mut EpochBatches, io: &mut Io) -> Result<Gathered, Error> {
    let mut gathered = Gathered::default();
    for digest in &envelope.batches {
        let was_in_memory = kept.is_in_memory(digest);
        match kept.find(digest, &mut io.disk)? {
            Some(batch) => {
                gathered.cost += if was_in_memory { 0 } else { batch.size() };
                gathered.size += batch.size();
                gathered.batches.push(batch);
            }
            None => {
                gathered.cost += prices::LOOKUP;
                gathered.missing.push(*digest);
            }
        }
        if gathered.size > Envelope::MAX_PAYLOAD {
            break;
        }
    }
    Ok(gathered)
}
