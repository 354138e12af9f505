//! Reliable, ordered delivery of the inner protocol's messages, over links that may lose, repeat and reorder packets.
//!
//! In each epoch there is one stream in each direction between each local member and each member of another process. An
//! [`outbox`] numbers the messages and resends them until they are acknowledged, and an [`inbox`] puts them in order. A
//! message names its batches by digest, and is given to the protocol only when all of them are here.
//! [`arrivals`] decides what the sender may make this process hold and read for that.

mod arrivals;
mod inbox;
mod outbox;
mod run;
mod saving;

use std::collections::{BTreeMap, BTreeSet};

use certify::EpochCommittee;
use log_core::{Batch, Digest};
use serde::{Deserialize, Serialize};
use stake::{MemberIndex, Tally};

use super::{
    budget,
    packets::Link,
    peers::Peers,
    share::Share,
    wire::{Envelope, Frame},
};
use crate::{Error, batches::EpochBatches, io::Io, storage::Disk};
pub(crate) use arrivals::{Arrival, Numbered};
use inbox::Inbox;
use outbox::Outbox;
pub(crate) use saving::SavedStreams;

/// The digests that the inboxes together ask for again at once take this many bytes, divided by weight.
const REPEATED_FETCHES: usize = 4 << 20;
/// Roughly the memory that one batch takes while it is being fetched.
const FETCH_SIZE: usize = 128;

/// The two ends of a stream: a member that this process runs, and a member that another process runs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ends {
    pub seat: MemberIndex,
    pub peer: MemberIndex,
}

pub(crate) struct Streams {
    epoch: EpochCommittee,
    outboxes: BTreeMap<MemberIndex, Outbox>,
    inboxes: BTreeMap<Ends, Inbox>,
    /// Inboxes that may have a message to take.
    ready: BTreeSet<Ends>,
    /// Each batch that is being fetched, with each inbox that waits for it.
    fetching: BTreeSet<(Digest, Ends)>,
    /// The members that remember messages which this process does not.
    outrun_by: Tally<MemberIndex>,
    /// What the broadcasts since the last flush add to the pace. Only one id of each local member counts.
    pace: usize,
    /// The size of the messages in all the inboxes.
    waiting: usize,
}

impl Streams {
    pub fn new(epoch: &EpochCommittee, seats: &[MemberIndex]) -> Self {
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
        let (ready, fetching) = Default::default();
        Self {
            epoch: epoch.clone(),
            outboxes,
            inboxes,
            ready,
            fetching,
            outrun_by: epoch.committee().tally(),
            pace: 0,
            waiting: 0,
        }
    }

    pub fn size(&self) -> usize {
        self.inbound_size() + self.outboxes.values().map(Outbox::size).sum::<usize>()
    }

    fn inbound_size(&self) -> usize {
        self.waiting + self.fetching.len() * FETCH_SIZE
    }

    fn ends(&self, link: Link) -> Option<Ends> {
        let committee = self.epoch.committee();
        Some(Ends { seat: committee.member(&link.local)?, peer: committee.member(&link.remote)? })
    }

    /// The numbers of the last message taken from the peer on `link`, and of the last that it has acknowledged.
    pub fn progress(&self, link: Link) -> (u64, u64) {
        let progress = |ends: Ends| {
            let acknowledged = self.outboxes.get(&ends.seat)?.acknowledged_by(ends.peer);
            Some((self.inboxes.get(&ends)?.taken(), acknowledged))
        };
        self.ends(link).and_then(progress).unwrap_or_default()
    }

    /// Notes a peer's word that it has `taken` this process's messages up to one number, and that this process has
    /// `acknowledged` the peer's up to another. Both are journalled before a peer can learn of them.
    pub fn compare(&mut self, link: Link, taken: u64, acknowledged: u64) {
        if let Some(ends) = self.ends(link)
            && let Some((outbox, inbox)) =
                self.outboxes.get(&ends.seat).zip(self.inboxes.get(&ends))
            && (taken > outbox.last() || acknowledged > inbox.taken())
        {
            self.outrun_by.add(self.epoch.committee(), ends.peer);
        }
    }

    /// Whether more than f of the weight remembers messages which this process does not.
    pub fn is_outdated(&self) -> bool {
        self.outrun_by.weight() > self.epoch.committee().thresholds().faulty()
    }

    /// Whether `peer` has been sent a message that it has not acknowledged.
    pub fn is_owed_by(&self, peer: MemberIndex) -> bool {
        self.outboxes.values().any(|outbox| outbox.is_owed_by(peer))
    }

    /// Asks each peer that owes no acknowledgement for one, and returns those peers. The question is an empty message with the
    /// number zero. Every release takes that for a repeat, which it drops and acknowledges.
    pub fn ask_for_acknowledgements(&self, io: &mut Io) -> BTreeSet<MemberIndex> {
        let mut asked = BTreeSet::new();
        for (Ends { seat, peer }, inbox) in &self.inboxes {
            if !self.is_owed_by(*peer)
                && let Some(from) = self.epoch.committee().ids_of(*seat).next()
                && asked.insert(*peer)
            {
                let envelope =
                    Envelope { from, to: None, body: Default::default(), batches: Vec::new() };
                let epoch = self.epoch.number();
                io.packets
                    .send(inbox.link, &Frame::Message { epoch, after: 0, number: 0, envelope });
            }
        }
        asked
    }

    pub fn has_timed_out(&self, peer: MemberIndex) -> bool {
        self.outboxes.values().any(|outbox| outbox.has_timed_out(peer))
    }

    pub fn acknowledge(&mut self, link: Link, number: u64, io: &Io) {
        self.compare(link, number, 0);
        if let Some(ends) = self.ends(link)
            && let Some(outbox) = self.outboxes.get_mut(&ends.seat)
        {
            outbox.acknowledge(ends.peer, number, io.clock);
        }
    }

    /// The streams that may have a message to take. They stay ready until `next` finds none.
    pub fn ready(&self) -> impl Iterator<Item = Ends> {
        self.ready.iter().copied()
    }

    /// Notes, in a replay, that a message was taken.
    pub fn skip_to(&mut self, ends: Ends, number: u64) {
        self.inboxes.entry(ends).and_modify(|inbox| inbox.skip_to(number));
    }

    pub fn send(
        &mut self,
        envelope: Envelope,
        batches: &[Batch],
        kept: &mut EpochBatches,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        let committee = self.epoch.committee();
        let outbox = committee.owner(envelope.from).and_then(|seat| self.outboxes.get_mut(&seat));
        let to = envelope.to.map(|to| committee.owner(to));
        let Some(outbox) = outbox.filter(|_| to != Some(None)) else { return Ok(()) };
        if to.flatten().is_some_and(|to| outbox.repeat(to, &envelope)) {
            return Ok(());
        }
        batches.iter().try_for_each(|batch| kept.keep(batch, disk))?;
        let first_id =
            committee.owner(envelope.from).and_then(|seat| committee.ids_of(seat).next());
        if to.is_none() && first_id == Some(envelope.from) {
            self.pace += budget::pace_of(envelope.size());
        }
        outbox.push(to.flatten(), envelope, disk)
    }

    pub fn flush(&mut self, peers: &mut Peers, io: &mut Io) -> Result<(), Error> {
        peers.add_pace(std::mem::take(&mut self.pace));
        self.outboxes.values_mut().try_for_each(|outbox| outbox.flush(peers, io))
    }

    pub fn tick(&mut self, io: &mut Io) {
        self.outboxes.values_mut().for_each(|outbox| outbox.tick(io));
        for (ends, inbox) in &mut self.inboxes {
            let bytes = Share::of(ends.peer, self.epoch.committee()).memory(REPEATED_FETCHES);
            inbox.tick(bytes / size_of::<Digest>(), io);
        }
    }
}

#[cfg(test)]
mod tests;
