//! Every stream of one epoch, between this process's members and the others.

use std::collections::{BTreeMap, BTreeSet};

use certify::EpochCommittee;
use log_core::{Batch, Digest};
use stake::MemberIndex;

use super::{inbox::Inbox, outbox::Outbox, stash::Stash};
use crate::net::{post::Link, wire::Envelope};
use crate::{Error, io::Io, pool::Pool, storage::Disk};

/// The two ends of a stream: a local member, and another process's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ends {
    pub seat: MemberIndex,
    pub peer: MemberIndex,
}

/// A message that is ready for the protocol.
pub(super) struct Arrival {
    pub number: u64,
    pub envelope: Envelope,
    pub batches: Vec<Batch>,
}

pub(crate) struct Streams {
    epoch: EpochCommittee,
    pub stash: Stash,
    outboxes: BTreeMap<MemberIndex, Outbox>,
    inboxes: BTreeMap<Ends, Inbox>,
    /// Inboxes that may have a message to take.
    stirred: BTreeSet<Ends>,
    /// Inboxes that may be waiting for a batch.
    fetching: BTreeSet<Ends>,
    /// The bytes a second in each inbox's budget.
    rate: usize,
}

impl Streams {
    pub(super) fn new(epoch: &EpochCommittee, seats: &[MemberIndex], rate: usize) -> Self {
        let members = || epoch.committee().members().map(|(member, id, _)| (member, *id));
        let (mut outboxes, mut inboxes) = (BTreeMap::new(), BTreeMap::new());
        for (seat, local) in members().filter(|(member, _)| seats.contains(member)) {
            let peers = || members().filter(|(member, _)| !seats.contains(member));
            let links = || peers().map(|(peer, remote)| (peer, Link { local, remote }));
            outboxes.insert(seat, Outbox::new(epoch.number(), seat, links()));
            inboxes.extend(
                links().map(|(peer, link)| (Ends { seat, peer }, Inbox::new(epoch.number(), link))),
            );
        }
        let (stash, stirred, fetching) =
            (Stash::new(epoch.number()), BTreeSet::new(), BTreeSet::new());
        Self { epoch: epoch.clone(), stash, outboxes, inboxes, stirred, fetching, rate }
    }

    pub fn size(&self) -> usize {
        let inboxes = self.inboxes.values().map(Inbox::size);
        self.stash.size() + self.outboxes.values().map(Outbox::size).chain(inboxes).sum::<usize>()
    }

    fn ends(&self, link: Link) -> Option<Ends> {
        let committee = self.epoch.committee();
        Some(Ends { seat: committee.member(&link.local)?, peer: committee.member(&link.remote)? })
    }

    /// Takes in a message, and asks at once for the batches that it names and this process lacks.
    pub fn receive(
        &mut self,
        link: Link,
        (after, number): (u64, u64),
        envelope: &Envelope,
        pool: &Pool,
        io: &mut Io,
    ) -> Result<(), Error> {
        // A message counts as from an id only if its authenticated sender owns that id.
        let owner = self.epoch.committee().owner(envelope.from);
        let Some(ends) = self.ends(link).filter(|ends| Some(ends.peer) == owner) else {
            return Ok(());
        };
        let Some(inbox) = self.inboxes.get_mut(&ends) else { return Ok(()) };
        self.stirred.insert(ends);
        if inbox.receive(after, number, envelope) {
            let mut missing = Vec::new();
            for digest in &envelope.batches {
                match pool.get(digest) {
                    Some(batch) => self.stash.keep(batch, &mut io.disk)?,
                    None if !self.stash.lists(digest, &io.disk)? => missing.push(*digest),
                    None => {}
                }
            }
            self.fetch(ends, missing, io);
        }
        Ok(())
    }

    fn fetch(&mut self, ends: Ends, digests: Vec<Digest>, io: &mut Io) {
        if let Some(inbox) = self.inboxes.get_mut(&ends).filter(|_| !digests.is_empty()) {
            inbox.fetch(digests, io);
            self.fetching.insert(ends);
        }
    }

    /// Keeps a batch, whoever sent it, if a message is waiting for it and its sender has the budget.
    /// Otherwise it is asked for again later.
    pub fn supply(&mut self, batch: &Batch, io: &mut Io) -> Result<(), Error> {
        let mut awaited = false;
        self.fetching.retain(|ends| {
            self.inboxes.get_mut(ends).is_some_and(|inbox| {
                if inbox.budget.allows(io.clock) && inbox.found(&batch.digest()) {
                    inbox.budget.charge(batch.size(), self.rate, io.clock);
                    self.stirred.insert(*ends);
                    awaited = true;
                }
                inbox.is_fetching()
            })
        });
        if awaited { self.stash.keep(batch, &mut io.disk) } else { Ok(()) }
    }

    pub fn acknowledge(&mut self, link: Link, number: u64, io: &Io) {
        if let Some(ends) = self.ends(link)
            && let Some(outbox) = self.outboxes.get_mut(&ends.seat)
        {
            outbox.acknowledge(ends.peer, number, io.clock);
        }
    }

    /// The streams that may have a message to take. They stay stirred until `next` finds none.
    pub(super) fn stirred(&self) -> Vec<Ends> {
        self.stirred.iter().copied().collect()
    }

    /// Takes the next message of a stream, with its batches.
    pub(super) fn next(&mut self, ends: Ends, io: &mut Io) -> Result<Option<Arrival>, Error> {
        while let Some(inbox) = self.inboxes.get_mut(&ends) {
            let Some(envelope) = inbox.peek() else {
                inbox.acknowledge_early(io);
                break;
            };
            if !inbox.budget.allows(io.clock) {
                io.wake_at(io.clock.now);
                return Ok(None);
            }
            let (mut batches, mut missing, mut size, mut work) =
                (Vec::new(), Vec::new(), 0, envelope.size());
            for digest in &envelope.batches {
                let cached = self.stash.is_cached(digest);
                match self.stash.get(digest, &io.disk)? {
                    Some(batch) => {
                        work += if cached { 0 } else { batch.size() };
                        size += batch.size();
                        batches.push(batch);
                    }
                    None => missing.push(*digest),
                }
                if size > Envelope::MAX_PAYLOAD {
                    break;
                }
            }
            inbox.budget.charge(work, self.rate, io.clock);
            if size > Envelope::MAX_PAYLOAD {
                inbox.pop();
            } else if missing.is_empty() {
                return Ok(inbox.pop().map(|(number, envelope)| Arrival {
                    number,
                    envelope,
                    batches,
                }));
            } else {
                self.fetch(ends, missing, io);
            }
        }
        self.stirred.remove(&ends);
        Ok(None)
    }

    /// Notes, in a replay, that a message was taken.
    pub(super) fn skip_to(&mut self, ends: Ends, number: u64) {
        self.inboxes.entry(ends).and_modify(|inbox| inbox.skip_to(number));
    }

    pub(super) fn send(
        &mut self,
        envelope: Envelope,
        batches: &[Batch],
        disk: &mut Disk,
    ) -> Result<(), Error> {
        let committee = self.epoch.committee();
        let outbox = committee.owner(envelope.from).and_then(|seat| self.outboxes.get_mut(&seat));
        let to = envelope.to.map(|to| committee.owner(to));
        let Some(outbox) = outbox.filter(|_| to != Some(None)) else { return Ok(()) };
        batches.iter().try_for_each(|batch| self.stash.keep(batch, disk))?;
        outbox.push(to.flatten(), envelope, disk)
    }

    pub(super) fn flush(&mut self, io: &mut Io) -> Result<(), Error> {
        self.outboxes.values_mut().try_for_each(|outbox| outbox.flush(io))
    }

    pub fn tick(&mut self, io: &mut Io) {
        self.outboxes.values_mut().for_each(|outbox| outbox.tick(io));
        self.inboxes.values_mut().for_each(|inbox| inbox.tick(io));
    }
}
