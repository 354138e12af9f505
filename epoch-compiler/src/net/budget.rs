//! Limits on the rate of work done for peers. Work is measured in bytes, at the [prices](super::prices).
//!
//! A peer can pay for a piece of work in four ways, which are tried in this order:
//!
//! 1. A member has a budget of its own for each kind of [`Work`]. It refills at a rate that follows the member's weight,
//!    and nobody else can use it up.
//! 2. Every member must vote as often as the heaviest. So it may send small messages at twice the *pace* at which this
//!    process broadcasts its own.
//! 3. Work that is too large for the member's budget is done on credit, if the member has no debt and a *reserve* is not
//!    empty. The reserves keep a crowd of members from all running into debt at once. There is one for each class of members
//!    and each size of work, so nobody waits behind much lighter members or much larger work. It refills twice as fast as the
//!    budgets of its class together, and each member must pay off one debt before it takes on the next. So nobody can keep
//!    it empty, and in the end it lets the largest piece of work through for any member.
//! 4. Anyone can use the budgets that all guests share, so that a light member is never worse off than a guest.

use std::time::Duration;

use super::share::Share;
use crate::timing::Clock;

/// For each kind of work, the members together get this many times the rate of one peer.
const MEMBER_SHARES: usize = 4;
/// All guests together get this many times the rate of one peer.
const GUEST_SHARES: usize = 8;
/// A full budget holds what it gains in an eighth of a second.
const BURSTS_PER_SECOND: usize = 8;
/// A leader's turn is rare and costly, so a member can save up this many seconds of its share for messages.
const SECONDS_SAVED: usize = 8;
/// Only this much of a broadcast adds to the pace, and only a message of four times as much can be paid from it.
const MAX_VOTE: usize = 1 << 10;
/// The most that a member can save up from the pace.
const MAX_PACE_SAVED: u64 = 256 << 10;
/// The reserves are for work of up to these sizes, and the last is for anything larger.
const SIZES: [usize; 3] = [128 << 10, 2 << 20, 32 << 20];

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
    /// Checking segments that this process has asked it for.
    Answers,
    /// Checking segments that it has sent unasked.
    Segments,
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

    /// Which of the guests' budgets pays for this. Forgers can empty the one for checking at little cost to themselves, so
    /// serving and catching up have their own. No guest can make a process journal a message, or is sent a batch unasked.
    fn guests_budget(self) -> Option<usize> {
        match self {
            Self::Messages | Self::Pushing => None,
            Self::Serving | Self::Resending => Some(0),
            Self::Answers => Some(1),
            _ => Some(2),
        }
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
    /// How much of the pace it has used, or has let go by.
    paced: u64,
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
    Pace,
    /// The index of the guests' budget.
    AsGuest(usize),
}

/// The budgets that peers share.
pub(crate) struct Budgets {
    /// The most that one peer gets each second, for one kind of work.
    per_peer: usize,
    /// For each class of members, their rates together.
    class_rates: [usize; Share::CLASSES],
    reserves: [[[Spent; SIZES.len() + 1]; Work::KINDS]; Share::CLASSES],
    guests: [Spent; 3],
    /// What each member has been granted for small messages since this process was opened.
    pace: u64,
}

impl Budgets {
    pub fn new(per_peer: usize) -> Self {
        let (class_rates, reserves, guests) = Default::default();
        Self { per_peer: per_peer.max(1), class_rates, reserves, guests, pace: 0 }
    }

    /// Sizes the reserves for members with these shares.
    pub fn divide_among(&mut self, shares: impl Iterator<Item = Share>) {
        self.class_rates = Default::default();
        for share in shares {
            let rate = self.member_rate(share, Work::Serving).per_second;
            self.class_rates[share.class()] = self.class_rates[share.class()].saturating_add(rate);
        }
    }

    pub fn add_pace(&mut self, bytes: usize) {
        self.pace += bytes as u64;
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
            let left = wallet.own[work as usize].left(self.member_rate(share, work), now);
            if left > 0 && left >= expected {
                return Some(Means::Own { work, expected });
            }
            let is_vote = work == Work::Messages && expected <= 4 * MAX_VOTE;
            if is_vote && wallet.paced + expected as u64 <= self.pace {
                return Some(Means::Pace);
            }
            // A member that is not sent a batch can still ask for it, so no debt is worth that.
            let reserve = self.reserves[share.class()][work as usize][size_of_work(expected)];
            if left > 0 && work != Work::Pushing && reserve.left(self.reserve_rate(share), now) > 0
            {
                return Some(Means::Own { work, expected });
            }
        }
        let shared = work.guests_budget()?;
        let can_pay = wallet.as_guest.left(self.guest_rate(wallet), now) > 0
            && self.guests[shared].left(self.rate_of_all_guests(), now) > 0;
        can_pay.then_some(Means::AsGuest(shared))
    }

    pub fn charge(&mut self, wallet: &mut Wallet, means: Means, cost: usize, clock: Clock) {
        let now = clock.now;
        match means {
            Means::Own { work, expected } => {
                // The epoch may have changed since the work was admitted.
                let Some(share) = wallet.share else { return };
                let (own, rate) = (&mut wallet.own[work as usize], self.member_rate(share, work));
                let debt = cost.min(expected).saturating_sub(own.left(rate, now));
                own.add(cost, rate, now);
                let rate = self.reserve_rate(share);
                self.reserves[share.class()][work as usize][size_of_work(expected)]
                    .add(debt, rate, now);
            }
            Means::Pace => {
                wallet.paced =
                    wallet.paced.max(self.pace.saturating_sub(MAX_PACE_SAVED)) + cost as u64;
            }
            Means::AsGuest(shared) => {
                wallet.as_guest.add(cost, self.guest_rate(wallet), now);
                let rate = self.rate_of_all_guests();
                self.guests[shared].add(cost, rate, now);
            }
        }
    }

    /// Besides its share, each member gets a little however light it is. That adds a sixteenth of one peer's rate
    /// to the members' total at most.
    fn member_rate(&self, share: Share, work: Work) -> Rate {
        let least = share.even_portion(self.per_peer / 16).min(self.per_peer / 256).max(1);
        let by_weight = share.portion(self.per_peer.saturating_mul(MEMBER_SHARES));
        let per_second = by_weight.saturating_add(least).min(self.per_peer);
        let burst = (per_second / BURSTS_PER_SECOND).max(self.per_peer / 4096).max(1);
        let saved = by_weight.saturating_mul(SECONDS_SAVED).min(self.per_peer / BURSTS_PER_SECOND);
        Rate { per_second, burst: if work == Work::Messages { burst.max(saved) } else { burst } }
    }

    fn reserve_rate(&self, share: Share) -> Rate {
        self.shared_rate(self.class_rates[share.class()].saturating_mul(2))
    }

    /// What a peer may take from the guests' budget. With its own budget it comes to one peer's rate.
    fn guest_rate(&self, wallet: &Wallet) -> Rate {
        let own = wallet.share.map_or(0, |share| self.member_rate(share, Work::Serving).per_second);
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

/// Which reserve covers work of this size.
fn size_of_work(expected: usize) -> usize {
    SIZES.partition_point(|size| *size < expected)
}

/// What each member is granted when this process broadcasts a message of this size.
pub(crate) fn pace_of(size: usize) -> usize {
    2 * size.min(MAX_VOTE)
}
