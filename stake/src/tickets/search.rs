//! The search for a small valid assignment. The parent module's docs specify it.

use alloc::vec::Vec;

use super::{
    MAX_TICKETS,
    deal::Deal,
    knapsack::{Holding, Knapsack},
};
use crate::Resilience;

/// Every assignment of up to this many tickets is tried.
const MAX_ENUMERATED_TICKETS: u32 = 24;
/// Each step of the climb (step 2 of the search) raises `f` by one, plus `f` divided by this.
const CLIMB_DIVISOR: u32 = 8;
/// The scan (step 4 of the search) deals tickets at the rounding offsets k / `OFFSETS`, for every k under `OFFSETS`.
const OFFSETS: u64 = 32;
/// The scan gives up on an offset after this many values of `f` in a row have yielded no better assignment.
const MAX_FAILURES_PER_OFFSET: u32 = 32;
/// The limit on the work of the whole scan. A candidate assignment costs `PRICE_PER_TICKET` for each ticket, and
/// holders × `f` more if it is checked exactly.
const SCAN_BUDGET: u64 = 1 << 25;
/// What the scan pays from `SCAN_BUDGET` for each ticket of a candidate assignment, for dealing and sorting.
const PRICE_PER_TICKET: u64 = 4;

/// The inputs of one search for tickets. An assignment lists each holder's number of tickets, heaviest holder first.
pub(super) struct Search<'a> {
    /// The validators' stakes, heaviest first.
    pub stakes: &'a [u128],
    pub tolerated: u128,
    pub share: Resilience,
    pub resilience: Resilience,
}

impl Search<'_> {
    pub fn run(&self) -> Option<Vec<u32>> {
        let untried = self.most_faulty(MAX_ENUMERATED_TICKETS) + 1;
        let smallest = (0..untried).find_map(|faulty| {
            let (mut tickets, total) = (Vec::new(), self.total(faulty));
            self.complete(&mut tickets, total, faulty).then_some(tickets)
        });
        smallest.or_else(|| Some(self.scan(self.bisect()?, untried)))
    }

    /// Step 1, enumerate: tries every way to give `left` more tickets to the next ranks. Returns whether one is valid,
    /// and if so leaves it in `tickets`.
    fn complete(&self, tickets: &mut Vec<u32>, left: u32, faulty: u32) -> bool {
        if left == 0 {
            return self.knapsack(tickets, faulty).is_safe();
        }
        let ranks = (self.stakes.len() - tickets.len()) as u32;
        let most = tickets.last().map_or(left, |last| left.min(*last));
        (left.div_ceil(ranks)..=most).any(|count| {
            tickets.push(count);
            let found = self.complete(tickets, left - count, faulty);
            if !found {
                tickets.pop();
            }
            found
        })
    }

    /// Step 4, scan: deals at other offsets in search of a valid assignment whose `f` is below `best`, and not below
    /// `least`. Returns the smallest that it finds, or else the `tickets` that it was given.
    fn scan(&self, (mut best, mut tickets): (u32, Vec<u32>), least: u32) -> Vec<u32> {
        let mut budget = SCAN_BUDGET;
        let mut spend = |cost| budget.checked_sub(cost).map(|left| budget = left).is_some();
        let (numerator, denominator) = self.share.fraction();
        let centre = OFFSETS * u64::from(numerator) / u64::from(denominator);
        let mut offsets: Vec<_> = (0..OFFSETS).collect();
        offsets.sort_by_key(|offset| offset.abs_diff(centre));
        for offset in offsets {
            let mut deal = Deal::new(self.stakes, (offset, OFFSETS));
            for faulty in (least..best).rev() {
                let total = self.total(faulty);
                if best - faulty > MAX_FAILURES_PER_OFFSET
                    || !spend(PRICE_PER_TICKET * u64::from(total))
                {
                    break;
                }
                let candidate = deal.tickets(total);
                let knapsack = self.knapsack(&candidate, faulty);
                let exact = candidate.len() as u64 * u64::from(faulty);
                if !knapsack.promising(Holding::default(), 0)
                    || self.greedy(&knapsack) <= faulty.into() && spend(exact) && knapsack.is_safe()
                {
                    (best, tickets) = (faulty, candidate);
                }
            }
        }
        tickets
    }

    /// How many tickets an adversary gets by taking, in the knapsack's order, each validator that it can still afford.
    fn greedy(&self, knapsack: &Knapsack) -> u64 {
        let take = |set: Holding, item: &Holding| {
            Some(set.plus(*item)).filter(|set| set.stake <= self.tolerated).unwrap_or(set)
        };
        knapsack.items().iter().fold(Holding::default(), take).tickets
    }

    /// Steps 2 and 3, climb and bisect: finds an `f` whose deal at offset w (`share`) is plainly valid, as the parent
    /// module defines that. Returns `f` and the assignment.
    fn bisect(&self) -> Option<(u32, Vec<u32>)> {
        let (numerator, denominator) = self.share.fraction();
        let mut deal = Deal::new(self.stakes, (numerator.into(), denominator.into()));
        let mut attempt = |faulty| {
            let tickets = deal.tickets(self.total(faulty));
            let safe = !self.knapsack(&tickets, faulty).promising(Holding::default(), 0);
            safe.then_some(tickets)
        };
        let most = self.most_faulty(MAX_TICKETS);
        let (mut low, mut high) = (0, 0);
        let mut best = loop {
            match attempt(high) {
                Some(tickets) => break tickets,
                None if high == most => return None,
                None => (low, high) = (high + 1, most.min(high + 1 + high / CLIMB_DIVISOR)),
            }
        };
        while low < high {
            let middle = low.midpoint(high);
            match attempt(middle) {
                Some(tickets) => (high, best) = (middle, tickets),
                None => low = middle + 1,
            }
        }
        Some((high, best))
    }

    /// T(f): the smallest total of tickets for which `f` is `faulty`.
    fn total(&self, faulty: u32) -> u32 {
        let (numerator, denominator) = self.resilience.fraction();
        (u64::from(faulty) * u64::from(denominator) / u64::from(numerator)) as u32 + 1
    }

    /// `f`, the most tickets that may be faulty, out of a positive `total`.
    fn most_faulty(&self, total: u32) -> u32 {
        self.resilience.most_below(total.into()).unwrap_or(0) as u32
    }

    fn knapsack(&self, tickets: &[u32], faulty: u32) -> Knapsack {
        // List the holders lightest first, so that those with equally many tickets are already in the order into which
        // the knapsack sorts them.
        let holders = self.stakes.iter().zip(tickets).rev();
        let items = holders.map(|(&stake, &count)| Holding { stake, tickets: count.into() });
        Knapsack::new(items.collect(), self.tolerated, faulty.into())
    }
}
