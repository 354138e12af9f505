//! Giving the protocol its peers' messages, within what each peer may cost in work and in memory.

use std::{collections::BTreeMap, time::Duration};

use stake::MemberIndex;

use super::instance::Instance;
use super::{journal::Event, parked::Lane};
use crate::batches::BatchStore;
use crate::net::peers::{Payer, Peers};
use crate::net::streams::{Arrival, Ends};
use crate::net::{budget::Work, prices, share::Share};
use crate::{Error, Warning, io::Io, protocol::EVERY_ID, storage::Disk, wire::Envelope};

/// Once the protocol has paused this many bytes of a member's messages, no more are taken from that member.
const MAX_PAUSED: usize = 4 << 20;
/// Once this much is paused in all, each member is held to its share of as much again.
const CROWDED: usize = 16 << 20;
/// Once this much is paused in all, the messages of a member that goes over its share are parked.
const OVERCROWDED: usize = 2 * CROWDED;

impl Instance {
    /// Gives the protocol the next message of a stream that it can decode. Returns whether there was one.
    pub(super) fn deliver_next(
        &mut self,
        ends: Ends,
        batches: &mut BatchStore,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<bool, Error> {
        // Only this seat's ids count. Another seat may need messages that came before those which this one has paused.
        let (senders, receivers) = (self.ids_of(ends.peer), self.ids_of(ends.seat));
        let paused = self.engine.paused(senders, receivers.clone());
        let is_over_share =
            self.paused >= CROWDED && paused.total >= self.share_of_paused(ends.peer);
        let has_parked = self.parked.lanes(ends.peer).any(|(lane, _)| receivers.contains(&lane.to));
        if paused.largest >= MAX_PAUSED || is_over_share || has_parked {
            return Ok(false);
        }
        while let Some(arrival) = self.streams.next(ends, &mut self.view(batches), peers, io)? {
            let Arrival { number, envelope, batches: named, payer } = arrival;
            let (age, paused) = (self.age(io.clock.now), self.paused_of(ends.peer));
            if self.engine.deliver(age, self.ids_of(ends.seat), &envelope, named) {
                let event = Event::Deliver { seat: ends.seat, number, envelope: envelope.clone() };
                self.events.push(event);
                let delivered = Delivered { peer: ends.peer, envelope, payer, paused };
                self.account_for(delivered, batches, peers, io)?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives the protocol a parked message of `peer`, if it has resumed its sender. Returns whether it did.
    pub(super) fn deliver_parked(
        &mut self,
        peer: MemberIndex,
        batches: &mut BatchStore,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<bool, Error> {
        let is_resumed = |(lane, _): &(Lane, usize)| !self.engine.is_paused(lane.from, lane.to);
        let resumed = self.parked.lanes(peer).find(is_resumed);
        let Some(((lane, size), id)) = resumed.zip(self.epoch.committee().id(peer).copied()) else {
            return Ok(false);
        };
        let Some(payer) = peers.admit(&id, Work::Messages, size, io.clock) else {
            io.wake_at(io.clock.now);
            return Ok(false);
        };
        peers.charge(payer, size, io.clock);
        let paused = self.paused_of(peer);
        let Some(envelope) =
            self.unpark(self.age(io.clock.now), peer, lane, batches, &mut io.disk)?
        else {
            if !self.journal.is_cut() {
                return Err(Error::Damaged(self.journal.key()));
            }
            // A reboot may not bring it back. Losing a message is safe, so the process goes on without it.
            io.output.warnings.push(Warning::LostMessage(id));
            return Ok(false);
        };
        self.events.push(Event::Unpark { peer, lane });
        self.account_for(Delivered { peer, envelope, payer, paused }, batches, peers, io)?;
        Ok(true)
    }

    /// Charges for the signatures in a message that has just been delivered, and parks it if it was paused and there is no
    /// room for that.
    fn account_for(
        &mut self,
        Delivered { peer, envelope, payer, paused: before }: Delivered,
        batches: &mut BatchStore,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        let mut cost = self.checks.failures_in(&envelope.body) * prices::FORGED_SIGNATURE;
        let paused = self.paused_of(peer);
        if paused > before {
            // The protocol may check it while it handles another member's message, so it is paid for now.
            cost += prices::for_checking_later(&envelope, self.epoch.committee());
            if paused > self.share_of_paused(peer)
                && self.engine.paused(EVERY_ID, EVERY_ID).total > OVERCROWDED
            {
                self.events.push(Event::Park { peer });
                cost += self.park(peer, batches, &mut io.disk)?;
            }
        }
        peers.charge(payer, cost, io.clock);
        Ok(())
    }

    /// Moves all of a peer's paused messages to disk. Returns how many bytes that wrote.
    pub(super) fn park(
        &mut self,
        peer: MemberIndex,
        batches: &mut BatchStore,
        disk: &mut Disk,
    ) -> Result<usize, Error> {
        let mut written = 0;
        for (to, envelope, named) in self.engine.unload(self.ids_of(peer)).into_iter().rev() {
            named.iter().try_for_each(|batch| self.view(batches).keep(batch, disk))?;
            let sizes: BTreeMap<_, _> =
                named.iter().map(|batch| (batch.digest(), batch.size())).collect();
            let size = envelope.size() + sizes.values().sum::<usize>();
            self.parked.push_front(
                peer,
                Lane { from: envelope.from, to },
                &envelope,
                size,
                disk,
            )?;
            written += envelope.size();
        }
        Ok(written)
    }

    /// Delivers the first parked message of a lane, and returns it. `None` if it or one of its batches is lost.
    pub(super) fn unpark(
        &mut self,
        age: Duration,
        peer: MemberIndex,
        lane: Lane,
        batches: &mut BatchStore,
        disk: &mut Disk,
    ) -> Result<Option<Envelope>, Error> {
        let Some(envelope) = self.parked.pop_front(peer, lane, disk)? else { return Ok(None) };
        let Some(named) = self.view(batches).get_all(&envelope.batches, disk)? else {
            return Ok(None);
        };
        self.engine.deliver(age, lane.to..=lane.to, &envelope, named);
        Ok(Some(envelope))
    }

    fn paused_of(&self, peer: MemberIndex) -> usize {
        self.engine.paused(self.ids_of(peer), EVERY_ID).total
    }

    fn share_of_paused(&self, peer: MemberIndex) -> usize {
        Share::of(peer, self.epoch.committee()).memory(CROWDED)
    }
}

struct Delivered {
    peer: MemberIndex,
    envelope: Envelope,
    payer: Payer,
    /// The size of the peer's paused messages before this one.
    paused: usize,
}
