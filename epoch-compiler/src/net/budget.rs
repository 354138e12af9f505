//! Limits on the rate of work done for peers. Work is measured in bytes, at the [prices](super::prices).
//!
//! A peer can pay for a piece of work in three ways, which are tried in this order:
//!
//! 1. A member has a budget of its own for each kind of [`Work`]. It refills at a rate that follows the member's weight,
//!    and nobody else can use it up.
//! 2. Work that is too large for that budget is done on credit, if the member has no debt and the *reserve* of its class
//!    is not empty. The reserve keeps a crowd of members from all running into debt at once. It refills twice as fast as
//!    the budgets of its class together, and each member must pay off one debt before it takes on the next. So nobody can
//!    keep it empty, and in the end it lets the largest piece of work through for any member.
//! 3. Anyone can use the budget that all guests share, so that a light member is never worse off than a guest.

use std::time::Duration;

use super::share::Share;
use crate::timing::Clock;

/// For each kind of work, the members together get this many times the rate of one peer.
const MEMBER_SHARES: usize = 4;
/// All guests together get this many times the rate of one peer.
const GUEST_SHARES: usize = 8;
/// A full budget holds what it gains in an eighth of a second.
const BURSTS_PER_SECOND: usize = 8;

/// The kinds of work done for a member. Each has a budget of its own, so that a correct member which uses up one, by
/// catching up or by being on another branch, can still tell of a fork. A guest has one budget for all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    /// Storing, reading and checking its messages to the inner protocol, and the batches that they name.
    Messages,
    /// Sending it messages that it was not ready for, or has not acknowledged.
    Resending,
    /// Sending a light member a new batch unasked.
    Pushing,
    /// Serving the log and batches.
    Serving,
    /// Decoding the committees in rulings and transitions, which checks every key.
    Decoding,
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

    /// Whether a member can have this done at the guests' expense. No guest can make a process journal a message, or is
    /// sent a batch unasked.
    fn is_open_to_guests(self) -> bool {
        !matches!(self, Self::Messages | Self::Pushing)
    }
}

/// How fast a budget refills, and how much it holds.
#[derive(Clone, Copy)]
struct Rate {
    per_second: usize,
    burst: usize,
}

/// What has been taken from a budget and not yet refilled.
#[derive(Clone, Copy, Default)]
struct Spent {
    bytes: u64,
    at: Duration,
}

impl Spent {
    fn at(self, rate: Rate, now: Duration) -> u64 {
        let nanos = now.saturating_sub(self.at).as_nanos();
        let refilled = nanos.saturating_mul(rate.per_second as u128) / 1_000_000_000;
        self.bytes.saturating_sub(u64::try_from(refilled).unwrap_or(u64::MAX))
    }

    /// What is left in the budget, which is zero while it is in debt.
    fn left(self, rate: Rate, now: Duration) -> usize {
        (rate.burst as u64).saturating_sub(self.at(rate, now)) as usize
    }

    fn add(&mut self, cost: usize, rate: Rate, now: Duration) {
        *self = Self { bytes: self.at(rate, now).saturating_add(cost as u64), at: now };
    }
}

/// One peer's budgets.
#[derive(Clone, Default)]
pub(crate) struct Wallet {
    /// `None` for a guest.
    pub share: Option<Share>,
    own: [Spent; Work::KINDS],
    as_guest: Spent,
}

impl Wallet {
    /// The same peer with nothing spent.
    pub fn refilled(&self) -> Self {
        Self { share: self.share, ..Self::default() }
    }
}

/// How a piece of work is to be paid for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Means {
    /// The reserve covers at most `expected` of it. A price above that is a deterrent, which only the member should feel.
    Own {
        work: Work,
        expected: usize,
    },
    AsGuest,
}

/// The budgets that peers share.
pub(crate) struct Budgets {
    /// The most that one peer gets each second, for one kind of work.
    per_peer: usize,
    /// For each class of members, their rates together.
    class_rates: [usize; Share::CLASSES],
    reserves: [[Spent; Work::KINDS]; Share::CLASSES],
    guests: Spent,
}

impl Budgets {
    pub fn new(per_peer: usize) -> Self {
        let (class_rates, reserves, guests) = Default::default();
        Self { per_peer: per_peer.max(1), class_rates, reserves, guests }
    }

    /// Sizes the reserves for members with these shares.
    pub fn divide_among(&mut self, shares: impl Iterator<Item = Share>) {
        self.class_rates = Default::default();
        for share in shares {
            let rate = self.member_rate(share).per_second;
            self.class_rates[share.class()] = self.class_rates[share.class()].saturating_add(rate);
        }
    }

    /// How the peer can pay for work that will cost about `expected`, if it can now.
    pub fn admit(
        &self,
        wallet: &Wallet,
        work: Work,
        expected: usize,
        clock: Clock,
    ) -> Option<Means> {
        let now = clock.now;
        if let Some(share) = wallet.share {
            let left = wallet.own[work as usize].left(self.member_rate(share), now);
            let reserve = self.reserves[share.class()][work as usize];
            // A member that is not sent a batch can still ask for it, so no debt is worth that.
            let has_credit =
                || work != Work::Pushing && reserve.left(self.reserve_rate(share), now) > 0;
            if left > 0 && (left >= expected || has_credit()) {
                return Some(Means::Own { work, expected });
            }
        }
        let as_guest = work.is_open_to_guests()
            && wallet.as_guest.left(self.guest_rate(wallet), now) > 0
            && self.guests.left(self.rate_of_all_guests(), now) > 0;
        as_guest.then_some(Means::AsGuest)
    }

    pub fn charge(&mut self, wallet: &mut Wallet, means: Means, cost: usize, clock: Clock) {
        let now = clock.now;
        if let (Means::Own { work, expected }, Some(share)) = (means, wallet.share) {
            let (own, rate) = (&mut wallet.own[work as usize], self.member_rate(share));
            let debt = cost.min(expected).saturating_sub(own.left(rate, now));
            own.add(cost, rate, now);
            let rate = self.reserve_rate(share);
            self.reserves[share.class()][work as usize].add(debt, rate, now);
        } else {
            wallet.as_guest.add(cost, self.guest_rate(wallet), now);
            self.guests.add(cost, self.rate_of_all_guests(), now);
        }
    }

    /// Besides its share, each member gets enough to vote however light it is. That adds a sixteenth of one peer's rate
    /// to the members' total at most.
    fn member_rate(&self, share: Share) -> Rate {
        let least = share.even_portion(self.per_peer / 16).min(self.per_peer / 256).max(1);
        let by_weight = share.portion(self.per_peer.saturating_mul(MEMBER_SHARES));
        let per_second = by_weight.saturating_add(least).min(self.per_peer);
        let burst = (per_second / BURSTS_PER_SECOND).max(self.per_peer / 4096).max(1);
        Rate { per_second, burst }
    }

    fn reserve_rate(&self, share: Share) -> Rate {
        self.shared_rate(self.class_rates[share.class()].saturating_mul(2))
    }

    /// What a peer may take from the guests' budget. With its own budget it comes to one peer's rate.
    fn guest_rate(&self, wallet: &Wallet) -> Rate {
        let own = wallet.share.map_or(0, |share| self.member_rate(share).per_second);
        let per_second = self.per_peer - own;
        Rate { per_second, burst: per_second.div_ceil(BURSTS_PER_SECOND) }
    }

    fn rate_of_all_guests(&self) -> Rate {
        self.shared_rate(self.per_peer.saturating_mul(GUEST_SHARES))
    }

    /// A shared budget holds no more than one peer's, because a step keeps all that it sends in memory.
    fn shared_rate(&self, per_second: usize) -> Rate {
        Rate { per_second, burst: per_second.min(self.per_peer).div_ceil(BURSTS_PER_SECOND) }
    }
}
