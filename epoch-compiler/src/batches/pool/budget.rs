//! How much of the pool each source may take.
//!
//! The [`pool`](super) charges each batch to a source, and refunds the charge when the batch leaves. A member has room of
//! its own that follows its weight. Past that it uses the room that all guests share, and if that is full too, it waits
//! for its [turn](super::turns). So no peer can crowd out the members, or this process's own clients.

use std::collections::BTreeMap;

use certify::ValidatorId;
use log_core::{Batch, Kind};

use super::turns::Turns;
use crate::{net::share::Share, timing::Clock};

/// The minimum charge for a batch, in bytes. It makes a budget limit the number of batches as well as their size.
const MIN_COST: usize = 2 << 10;
/// The room for one peer's system entries.
const SYSTEM_PER_PEER: usize = 2048 * MIN_COST;
/// All guests together have the room of this many peers.
const GUEST_SHARES: usize = 8;

/// The peer that has sent a batch.
#[derive(Clone, Copy)]
pub(crate) struct Sender {
    pub id: ValidatorId,
    /// `None` unless it is a member of the current epoch.
    pub share: Option<Share>,
}

/// Who a batch is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Source {
    /// This process sealed the batch, and is responsible for getting it into the log.
    Own,
    /// It takes up a member's own room.
    Member(ValidatorId),
    /// It takes up the room that all guests share.
    Guest(ValidatorId),
    /// It came in this member's turn.
    Turn(ValidatorId),
    /// The batch came back in a replay of the journal. It passed a budget check before the reboot.
    Journal,
}

/// System entries have budgets of their own, so that transactions never crowd them out.
pub(super) struct Budgets {
    own_limit: usize,
    /// The bytes charged, by source and by whether they are for system entries. The source `None` is all guests
    /// together.
    used: BTreeMap<(Option<Source>, bool), usize>,
    turns: Turns,
}

impl Budgets {
    pub fn new(own_limit: usize) -> Self {
        Self { own_limit, used: BTreeMap::new(), turns: Turns::default() }
    }

    /// Whether this process's clients may submit more, given that the intake already holds `unsealed` bytes.
    pub fn has_room_for_clients(&self, unsealed: usize) -> bool {
        self.used(Some(Source::Own), false) + unsealed < self.own_limit
    }

    /// The source to charge a peer's batch to, if there is room for it.
    pub fn find_room(&mut self, sender: Sender, batch: &Batch, clock: Clock) -> Option<Source> {
        let (Sender { id, share }, system) = (sender, batch.kind() == Kind::System);
        // A peer may have twice as much as this process's clients, since it also relays others' batches. The members
        // together have the room of a few peers, and may use as much again of the guests' room.
        let (per_peer, member_shares) =
            if system { (SYSTEM_PER_PEER, 2) } else { (self.own_limit.saturating_mul(2), 4) };
        let [as_member, as_guest, in_turn] =
            [Source::Member(id), Source::Guest(id), Source::Turn(id)]
                .map(|source| self.used(Some(source), system));
        if as_member + as_guest + in_turn >= per_peer {
            return None;
        }
        let Some(share) = share else {
            let has_room = self.used(None, system) < per_peer.saturating_mul(GUEST_SHARES);
            return has_room.then_some(Source::Guest(id));
        };
        let for_members = per_peer.saturating_mul(member_shares);
        if as_member + cost(batch) <= share.memory(for_members) {
            Some(Source::Member(id))
        } else if self.used(None, system) < for_members {
            Some(Source::Guest(id))
        } else {
            self.turns.ask(id, clock).then_some(Source::Turn(id))
        }
    }

    pub fn charge(&mut self, source: Source, batch: &Batch) {
        if let Source::Turn(member) = source {
            self.turns.begin(member);
        }
        for account in accounts(source, batch) {
            *self.used.entry(account).or_default() += cost(batch);
        }
    }

    pub fn refund(&mut self, source: Source, batch: &Batch) {
        if let Source::Turn(member) = source {
            self.turns.end(&member);
        }
        for account in accounts(source, batch) {
            let left = self.used.remove(&account).unwrap_or(0).saturating_sub(cost(batch));
            self.used.extend((left > 0).then_some((account, left)));
        }
    }

    fn used(&self, source: Option<Source>, system: bool) -> usize {
        self.used.get(&(source, system)).copied().unwrap_or(0)
    }
}

fn accounts(source: Source, batch: &Batch) -> impl Iterator<Item = (Option<Source>, bool)> {
    let system = batch.kind() == Kind::System;
    let guests = matches!(source, Source::Guest(_)).then_some((None, system));
    guests.into_iter().chain([(Some(source), system)])
}

fn cost(batch: &Batch) -> usize {
    batch.size().max(MIN_COST)
}
