//! Who this process is in touch with, and how far each of them has got.
//!
//! Every packet tells its sender's last checkpoint. A peer that seems to be behind is probed until it
//! says otherwise, so whoever holds a certificate keeps offering it, in or out of the committee.

use std::collections::{BTreeMap, BTreeSet};
use std::{cmp::Reverse, ops::Bound, time::Duration};

use certify::{EpochCommittee, Members, Sequence, ValidatorId};

use super::budget::{Budgets, Means, Wallet, Work};
use super::wire::{Frame, Header};
use super::{packets::Link, share::Share};
use crate::timing::{Clock, Retry};
use crate::{Limits, Options, io::Io};

/// A peer that has been admitted for one piece of work, and is to be charged for it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Payer {
    id: ValidatorId,
    means: Means,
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
    budgets: Budgets,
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
    wallet: Wallet,
    /// If it follows this process, the identifier that it follows and the last segment it was sent.
    pub following: Option<(ValidatorId, Sequence)>,
}

impl Peer {
    fn new() -> Self {
        Self {
            header: None,
            claimed: None,
            ticked: Sequence(0),
            heard: Duration::ZERO,
            heard_this_epoch: false,
            probe: Retry::AT_ONCE,
            wallet: Wallet::default(),
            following: None,
        }
    }

    pub fn claimed(&self) -> Sequence {
        self.claimed.unwrap_or_default()
    }
}

impl Peers {
    pub fn new(primary: ValidatorId, options: &Options) -> Self {
        let own: BTreeSet<_> = options.ids().collect();
        let bootstrap: BTreeSet<_> =
            options.bootstrap.iter().copied().filter(|id| !own.contains(id)).collect();
        let peers = bootstrap.iter().map(|id| (*id, Peer::new())).collect();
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
            budgets: Budgets::new(options.limits.serving),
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

    /// This process's heaviest member of `epoch`, since that one has the largest budgets at its peers.
    fn seat_in(&self, epoch: &EpochCommittee) -> Option<ValidatorId> {
        let committee = epoch.committee();
        let seats = self.own.iter().filter_map(|id| Some((committee.member(id)?, *id)));
        seats.min_by_key(|(member, _)| Reverse(committee.weight(*member))).map(|(_, id)| id)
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
            let wallet = peer.wallet.refilled();
            *peer = Peer { heard: peer.heard, heard_this_epoch: true, wallet, ..Peer::new() };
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
        let peer = self.peers.entry(id).or_insert_with(Peer::new);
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
            self.grant_shares(next);
        }
    }

    /// Gives each of these members its share of the budgets, unless it has a larger one from another committee.
    fn grant_shares(&mut self, members: &Members) {
        let committee = members.committee();
        for (member, id, _) in committee.members().filter(|(_, id, _)| !self.own.contains(id)) {
            let wallet = &mut self.peers.entry(*id).or_insert_with(Peer::new).wallet;
            wallet.share = wallet.share.max(Some(Share::of(member, committee)));
        }
        self.budgets.divide_among(self.peers.values().filter_map(|peer| peer.wallet.share));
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
            peer.wallet.share = None;
            kept
        });
        previous.into_iter().chain([epoch]).for_each(|epoch| self.grant_shares(epoch.members()));
        for id in self.former.union(&self.members) {
            io.packets.touch(self.link(*id));
        }
        (self.members.difference(&last).copied().collect(), forgotten)
    }

    /// The peer's share of the weight, unless it is a guest.
    pub fn share(&self, id: &ValidatorId) -> Option<Share> {
        self.peers.get(id)?.wallet.share
    }

    pub fn is_light(&self, id: &ValidatorId) -> bool {
        self.share(id).is_some_and(Share::is_light)
    }

    /// Admits a piece of work that will cost about `expected`, if this peer can pay for it now.
    pub fn admit(
        &self,
        id: &ValidatorId,
        work: Work,
        expected: usize,
        clock: Clock,
    ) -> Option<Payer> {
        let means = self.budgets.admit(&self.peers.get(id)?.wallet, work, expected, clock)?;
        Some(Payer { id: *id, means })
    }

    pub fn charge(&mut self, Payer { id, means }: Payer, cost: usize, clock: Clock) {
        if let Some(peer) = self.peers.get_mut(&id) {
            self.budgets.charge(&mut peer.wallet, means, cost, clock);
        }
    }

    /// Grants every member this much more for small messages.
    pub fn add_pace(&mut self, bytes: usize) {
        self.budgets.add_pace(bytes);
    }

    /// Admits and charges a piece of work whose cost is known. Returns whether the peer could pay.
    pub fn pay(&mut self, id: &ValidatorId, work: Work, cost: usize, clock: Clock) -> bool {
        self.admit(id, work, cost, clock).map(|payer| self.charge(payer, cost, clock)).is_some()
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
    /// come first and the light ones last among them, since anyone can be a guest, and almost anyone a light member.
    pub fn ahead(
        &self,
        sequence: Sequence,
        after: ValidatorId,
    ) -> impl Iterator<Item = ValidatorId> {
        let ahead =
            self.rotation(after).filter(|(_, peer)| peer.ticked > sequence).map(|(id, _)| *id);
        let mut ahead: Vec<_> = ahead.collect();
        ahead.sort_by_key(|id| (!self.members.contains(id), self.is_light(id)));
        ahead.into_iter()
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
    use certify::{Epoch, MemberKeys};
    use log_core::Digest;
    use stake::Stake;

    use super::*;
    use crate::fixture::{Fixture, id, identity, options};
    use crate::{Candidate, ChainId, ChainRules, protocol::Seats};

    #[test]
    fn guests_cannot_crowd_out_a_member_of_the_last_committee() {
        let (mut fixture, mut options) = (Fixture::default(), options());
        options.limits.guests = 20;
        let (last, mut peers) = (fixture.chain(None).epoch, Peers::new(id(0), &options));
        let alone =
            [Candidate::new(id(0), Stake(1), MemberKeys::new(identity(0).signing_key.public()))];
        let seats = Seats::assign(&alone, fixture.chain(None).protocol(), ChainRules::V1).unwrap();
        let epoch = last.sibling(Epoch(2), last.id(), seats.members);
        fixture.step(|io| {
            peers.enter(&epoch, Some(&last), io);
            let (peer, clock) = (|byte| ValidatorId([byte; 32]), io.clock);
            let header = Header::new(&ChainId(Digest::default()), Sequence(0));
            (1..100).for_each(|byte| _ = peers.hear(peer(byte), header, clock));
            assert!(peers.pay(&peer(90), Work::Serving, options.limits.serving, clock));
            let admitted = [1, 99].map(|byte| peers.pay(&peer(byte), Work::Serving, 1, clock));
            assert_eq!(admitted, [true, false]);
        });
    }
}
