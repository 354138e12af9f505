//! Who this process is in touch with, and how far each of them has got.
//!
//! Every packet tells its sender's last checkpoint. A peer that seems to be behind is probed until it
//! says otherwise, so whoever holds a certificate keeps offering it, in or out of the committee.

use std::collections::{BTreeMap, BTreeSet};
use std::{ops::Bound, time::Duration};

use certify::{EpochCommittee, Members, Sequence, ValidatorId};

use super::{
    budget::Budget,
    packets::Link,
    wire::{Frame, Header},
};
use crate::timing::{Clock, Retry};
use crate::{Limits, Options, io::Io};

/// All guests together are served as much as this many peers.
const GUEST_SHARES: u32 = 8;

/// The kinds of work done for a member. Each has a budget of its own, so that a correct member which uses up one, by
/// catching up or by being on another branch, can still tell of a fork. A guest has one budget for all of them.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    /// Serving the log and batches.
    Serving,
    /// Checking certificates of votes.
    Relays,
    /// Comparing histories, and telling how forks have ended.
    Comparing,
    /// Checking notices about the last epoch that turn out to be forged.
    LastEpochNotices,
    /// Checking notices about the current epoch that turn out to be forged.
    ThisEpochNotices,
}

impl Work {
    const KINDS: usize = Self::ThisEpochNotices as usize + 1;
}

pub(crate) struct Peers {
    /// The identifier that speaks for this process where any would do: a member, if it has one.
    primary: ValidatorId,
    own: BTreeSet<ValidatorId>,
    bootstrap: BTreeSet<ValidatorId>,
    limits: Limits,
    peers: BTreeMap<ValidatorId, Peer>,
    /// The members of the current committee that are other processes.
    members: BTreeSet<ValidatorId>,
    /// The other members of the last committee. They may yet have to recover their epoch from a fork, so guests must
    /// not crowd them out.
    former: BTreeSet<ValidatorId>,
    /// The other members of the next committee, if a halt has kept this process from entering their epoch. They must
    /// hear of the fork.
    upcoming: BTreeSet<ValidatorId>,
    /// This process's last checkpoint, as it was at the last tick.
    ticked: Sequence,
    heartbeat: (Duration, ValidatorId),
    guests_budget: Budget,
    /// The lowest [generation](crate::chain::Chain::generation) of a peer whose claims count.
    generation: u32,
}

pub(crate) struct Peer {
    /// The header of the peer's packet that showed the most progress. `None` until the peer has been heard from.
    header: Option<Header>,
    /// The last checkpoint that the peer says it has. `None` until it has been heard from, and while it is on a log
    /// that a recovery or a relaunch has undone.
    claimed: Option<Sequence>,
    /// The checkpoint that the peer had claimed at the last tick.
    ticked: Sequence,
    heard: Duration,
    heard_this_epoch: bool,
    probe: Retry,
    budgets: [Budget; Work::KINDS],
    /// If it follows this process, the identifier that it follows and the last segment it was sent.
    pub following: Option<(ValidatorId, Sequence)>,
}

impl Peer {
    const NEW: Self = Self {
        header: None,
        claimed: None,
        ticked: Sequence(0),
        heard: Duration::ZERO,
        heard_this_epoch: false,
        probe: Retry::AT_ONCE,
        budgets: [Budget::FULL; Work::KINDS],
        following: None,
    };

    pub fn claimed(&self) -> Sequence {
        self.claimed.unwrap_or_default()
    }
}

impl Peers {
    pub fn new(primary: ValidatorId, options: &Options) -> Self {
        let own: BTreeSet<_> = options.ids().collect();
        let bootstrap: BTreeSet<_> =
            options.bootstrap.iter().copied().filter(|id| !own.contains(id)).collect();
        let peers = bootstrap.iter().map(|id| (*id, Peer::NEW)).collect();
        let (members, heartbeat) = (BTreeSet::new(), (Duration::ZERO, primary));
        Self {
            primary,
            own,
            bootstrap,
            limits: options.limits,
            peers,
            members,
            ticked: Sequence(0),
            heartbeat,
            guests_budget: Budget::FULL,
            former: BTreeSet::new(),
            upcoming: BTreeSet::new(),
            generation: 0,
        }
    }

    pub fn link(&self, remote: ValidatorId) -> Link {
        Link { local: self.primary, remote }
    }

    /// A link on which this process speaks as a member of `epoch`, if it is one. A peer that is still in that epoch takes
    /// its other identifiers for guests.
    pub fn link_in(&self, epoch: &EpochCommittee, remote: ValidatorId) -> Link {
        Link { local: self.seat_in(epoch).unwrap_or(self.primary), remote }
    }

    fn seat_in(&self, epoch: &EpochCommittee) -> Option<ValidatorId> {
        self.own.iter().copied().find(|id| epoch.committee().member(id).is_some())
    }

    /// A link to each member that is another process.
    pub fn to_members(&self) -> impl Iterator<Item = Link> {
        self.members.iter().map(|member| self.link(*member))
    }

    /// A link to each peer.
    pub fn to_all(&self) -> impl Iterator<Item = Link> {
        self.ids().map(|id| self.link(id))
    }

    pub fn primary(&self) -> ValidatorId {
        self.primary
    }

    /// Whether a packet on `link` is for this process and from another.
    pub fn admits(&self, link: Link) -> bool {
        self.own.contains(&link.local) && !self.own.contains(&link.remote)
    }

    pub fn members(&self) -> &BTreeSet<ValidatorId> {
        &self.members
    }

    pub fn get_mut(&mut self, id: &ValidatorId) -> Option<&mut Peer> {
        self.peers.get_mut(id)
    }

    pub fn claimed(&self, id: &ValidatorId) -> Sequence {
        self.peers.get(id).map(Peer::claimed).unwrap_or_default()
    }

    /// Whether this peer has been heard from, on a log that no recovery or relaunch has undone.
    pub fn is_useful(&self, id: &ValidatorId) -> bool {
        self.peers.get(id).is_some_and(|peer| peer.claimed.is_some())
    }

    pub fn last_heard(&self, id: &ValidatorId) -> Duration {
        self.peers.get(id).map_or(Duration::ZERO, |peer| peer.heard)
    }

    pub fn ids(&self) -> impl Iterator<Item = ValidatorId> {
        self.peers.keys().copied()
    }

    pub fn knows(&self, id: &ValidatorId) -> bool {
        self.peers.contains_key(id)
    }

    /// Forgets how far everyone had got, and from now on ignores the claims of peers before this `generation`.
    pub fn recover(&mut self, generation: u32) {
        self.generation = generation;
        self.ticked = Sequence(0);
        self.peers.values_mut().for_each(|peer| {
            *peer = Peer { heard: peer.heard, heard_this_epoch: true, ..Peer::NEW }
        });
    }

    pub fn followers(&self) -> Vec<ValidatorId> {
        self.peers.iter().filter(|(_, peer)| peer.following.is_some()).map(|(id, _)| *id).collect()
    }

    /// Notes a packet's header. Returns the guest that had to be forgotten to make room.
    pub fn hear(&mut self, id: ValidatorId, header: Header, clock: Clock) -> Option<ValidatorId> {
        let listed =
            [&self.members, &self.former, &self.upcoming, &self.bootstrap].map(BTreeSet::len);
        let crowded = self.peers.len() >= listed.iter().sum::<usize>() + self.limits.guests;
        let forgotten = (crowded && !self.peers.contains_key(&id)).then(|| self.forget_a_guest());
        let peer = self.peers.entry(id).or_insert(Peer::NEW);
        let place = |header: Header| (header.recoveries, header.sequence);
        if peer.header.map(place) <= Some(place(header)) {
            peer.header = Some(header);
            peer.claimed = (header.recoveries >= self.generation).then_some(header.sequence);
        }
        (peer.heard, peer.heard_this_epoch) = (clock.now, true);
        peer.probe.hurry(clock);
        forgotten.flatten()
    }

    /// Whether this peer is a member of no epoch that this process may have to recover.
    pub fn is_guest(&self, id: &ValidatorId) -> bool {
        ![&self.members, &self.former, &self.upcoming].iter().any(|members| members.contains(id))
    }

    /// Whether this peer is a member or a bootstrap peer, and so is never forgotten to make room.
    pub fn is_listed(&self, id: &ValidatorId) -> bool {
        !self.is_guest(id) || self.bootstrap.contains(id)
    }

    /// Stays in touch with the members of the next epoch until this process enters one.
    pub fn await_committee(&mut self, next: &Members) {
        if self.upcoming.is_empty() {
            let ids = next.committee().members().map(|(_, id, _)| *id);
            self.upcoming = ids.filter(|id| !self.own.contains(id)).collect();
            for id in &self.upcoming {
                self.peers.entry(*id).or_insert(Peer::NEW);
            }
        }
    }

    fn forget_a_guest(&mut self) -> Option<ValidatorId> {
        let guests = self.peers.iter().filter(|(id, _)| !self.is_listed(id));
        let quietest = *guests.min_by_key(|(_, peer)| peer.heard)?.0;
        self.peers.remove(&quietest).map(|_| quietest)
    }

    /// Moves to a new committee, and tells its members. Returns those who were not on the last one, and
    /// the guests that are forgotten because they were silent for a whole epoch.
    pub fn enter(
        &mut self,
        epoch: &EpochCommittee,
        previous: Option<&EpochCommittee>,
        io: &mut Io,
    ) -> (Vec<ValidatorId>, Vec<ValidatorId>) {
        let others = |epoch: &EpochCommittee| {
            epoch
                .committee()
                .members()
                .map(|(_, id, _)| *id)
                .filter(|id| !self.own.contains(id))
                .collect()
        };
        self.upcoming.clear();
        self.former = previous.map(others).unwrap_or_default();
        let last = std::mem::replace(&mut self.members, others(epoch));
        let seats = [Some(epoch), previous].map(|epoch| self.seat_in(epoch?));
        self.primary = seats.into_iter().flatten().next().unwrap_or(self.primary);
        let mut forgotten = Vec::new();
        self.peers.retain(|id, peer| {
            let listed =
                [&self.former, &self.members, &self.bootstrap].iter().any(|set| set.contains(id));
            let kept = std::mem::take(&mut peer.heard_this_epoch) || listed;
            forgotten.extend((!kept).then_some(*id));
            kept
        });
        for id in self.former.union(&self.members) {
            self.peers.entry(*id).or_insert(Peer::NEW);
            io.packets.touch(self.link(*id));
        }
        (self.members.difference(&last).copied().collect(), forgotten)
    }

    /// Whether the budget of this peer allows more of this work.
    pub fn allows(&self, id: &ValidatorId, work: Work, clock: Clock) -> bool {
        let is_guest = self.is_guest(id);
        let work = if is_guest { Work::Serving } else { work };
        self.peers.get(id).is_some_and(|peer| peer.budgets[work as usize].allows(clock))
            && (!is_guest || self.guests_budget.allows_shared(GUEST_SHARES, clock))
    }

    pub fn charge(&mut self, id: &ValidatorId, mut work: Work, size: usize, clock: Clock) {
        let rate = self.limits.serving;
        if self.is_guest(id) {
            work = Work::Serving;
            self.guests_budget.charge(size, rate.saturating_mul(GUEST_SHARES as usize), clock);
        }
        if let Some(peer) = self.peers.get_mut(id) {
            peer.budgets[work as usize].charge(size, rate, clock);
        }
    }

    /// The header of the furthest packet from this peer.
    pub fn header(&self, id: &ValidatorId) -> Option<Header> {
        self.peers.get(id)?.header
    }

    /// The peers that claim to be past `sequence`, in rotation from `after`.
    pub fn claiming_more(
        &self,
        sequence: Sequence,
        after: ValidatorId,
    ) -> impl Iterator<Item = ValidatorId> {
        self.rotation(after).filter(move |(_, peer)| peer.claimed() > sequence).map(|(id, _)| *id)
    }

    /// The peers that claimed to be past `sequence` a whole tick ago, in rotation from `after`. Members
    /// come first, since anyone can be a guest.
    pub fn ahead(
        &self,
        sequence: Sequence,
        after: ValidatorId,
    ) -> impl Iterator<Item = ValidatorId> {
        let ahead =
            self.rotation(after).filter(|(_, peer)| peer.ticked > sequence).map(|(id, _)| *id);
        let (members, guests): (Vec<_>, Vec<_>) = ahead.partition(|id| self.members.contains(id));
        members.into_iter().chain(guests)
    }

    fn rotation(&self, after: ValidatorId) -> impl Iterator<Item = (&ValidatorId, &Peer)> {
        self.peers
            .range((Bound::Excluded(after), Bound::Unbounded))
            .chain(self.peers.range(..=after))
    }

    /// Probes the peers that lag or have another log, unless this process is `halted`, and one more for the
    /// heartbeat. Returns them, for a closer look.
    pub fn tick(&mut self, own: Header, halted: bool, io: &mut Io) -> Vec<Link> {
        let (settled, mut probed) = (std::mem::replace(&mut self.ticked, own.sequence), Vec::new());
        for (id, peer) in &mut self.peers {
            peer.ticked = peer.claimed();
            let apart = peer.claimed == Some(own.sequence) && peer.header != Some(own);
            if halted {
                continue;
            } else if peer.claimed < Some(settled) || apart {
                probed.extend(io.retry(&mut peer.probe).then_some(*id));
            } else if peer.claimed != Some(own.sequence) {
                io.wake_at(io.clock.now);
            }
        }
        if self.heartbeat.0 <= io.clock.now {
            let next = self.rotation(self.heartbeat.1).next().map(|(id, _)| *id);
            probed.extend(next);
            self.heartbeat = (io.clock.after_heartbeat(), next.unwrap_or(self.primary));
        }
        io.wake_at(self.heartbeat.0);
        probed.iter().for_each(|id| io.packets.send(self.link(*id), &Frame::Probe));
        probed.into_iter().map(|id| self.link(id)).collect()
    }
}

#[cfg(test)]
mod tests {
    use log_core::Digest;

    use super::*;
    use crate::ChainId;

    #[test]
    fn guests_cannot_crowd_out_a_member_of_the_last_committee() {
        let (id, mut options) = (|byte| ValidatorId([byte; 32]), Options::new([]));
        options.limits.guests = 20;
        let mut peers = Peers::new(id(0), &options);
        peers.former.insert(id(1));
        let header = Header::new(&ChainId(Digest::default()), Sequence(0));
        let clock = Clock { now: Duration::ZERO, delta: Duration::from_secs(1) };
        (1..100).for_each(|peer| _ = peers.hear(id(peer), header, clock));
        (90..99).for_each(|guest| {
            peers.charge(&id(guest), Work::Serving, options.limits.serving, clock)
        });
        assert_eq!(
            [1, 99].map(|peer| peers.allows(&id(peer), Work::Serving, clock)),
            [true, false]
        );
    }
}
