//! The adversary's knapsack problem: to corrupt validators that hold more than `f` tickets, with at most the tolerated
//! stake.
//!
//! An assignment is valid exactly when that is impossible. Both the search and the final check use this.

use alloc::{vec, vec::Vec};
use core::cmp::Reverse;

use crate::amount::product;

/// The most sets of validators that [`Knapsack::solve`] keeps at once. Each kept set holds a different number of
/// tickets, from 0 to `f`, so there are at most `f` + 1 sets. The limit is therefore never exceeded while `f` is below
/// it.
const MAX_SETS: usize = 1 << 18;

/// The stake and tickets of a validator, or of a set of them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Holding {
    pub stake: u128,
    pub tickets: u64,
}

impl Holding {
    pub fn plus(self, other: Self) -> Self {
        Self { stake: self.stake + other.stake, tickets: self.tickets + other.tickets }
    }
}

/// The answer to a [`Knapsack`]: whether validators with at most the tolerated stake can hold more than `f` tickets.
pub(super) enum Verdict {
    /// No set of validators with at most the tolerated stake has more than `f` tickets.
    Safe,
    /// Some set of validators with at most the tolerated stake has more than `f` tickets. This is what it holds.
    Broken(Holding),
    /// The solver gave up, because it would have had to keep more than [`MAX_SETS`] sets of validators.
    Undecided,
}

pub(super) struct Knapsack {
    /// The validators that have tickets and at most the tolerated stake, by falling tickets per stake. Ties keep their
    /// order.
    items: Vec<Holding>,
    /// `sums[i]` is the sum of `items[..i]`.
    sums: Vec<Holding>,
    tolerated: u128,
    faulty: u64,
}

impl Knapsack {
    /// Sets up the problem for validators with these holdings. The sums of all stakes and of all tickets must fit their
    /// types.
    pub fn new(mut items: Vec<Holding>, tolerated: u128, faulty: u64) -> Self {
        items.retain(|item| item.tickets > 0 && item.stake <= tolerated);
        items.sort_by(|a, b| product(a.stake, b.tickets).cmp(&product(b.stake, a.tickets)));
        let mut sums = Vec::with_capacity(items.len() + 1);
        sums.push(Holding::default());
        for (index, item) in items.iter().enumerate() {
            sums.push(sums[index].plus(*item));
        }
        Self { items, sums, tolerated, faulty }
    }

    pub fn items(&self) -> &[Holding] {
        &self.items
    }

    pub fn is_safe(&self) -> bool {
        matches!(self.solve(), Verdict::Safe)
    }

    /// Whether `set`, drawn from `items[..next]`, has at most the tolerated stake and might still grow to more than `f`
    /// tickets with the remaining items.
    ///
    /// It uses the fractional bound: if validators could be split, the best choice would be the remaining items in
    /// order, and a part of the first that does not fit. A choice of whole validators can do no better.
    pub fn promising(&self, set: Holding, next: usize) -> bool {
        let Some(room) = self.tolerated.checked_sub(set.stake) else { return false };
        let (start, later) = (self.sums[next], &self.sums[next + 1..]);
        let end = next + later.partition_point(|sum| sum.stake - start.stake <= room);
        let tickets = set.tickets + (self.sums[end].tickets - start.tickets);
        let room = room - (self.sums[end].stake - start.stake);
        tickets > self.faulty
            || self.items.get(end).is_some_and(|split| {
                product(room, split.tickets) >= product(split.stake, self.faulty + 1 - tickets)
            })
    }

    /// Solves the problem exactly. For each item in turn, every set so far is kept both with and without that item. A
    /// set is dropped only if it is not promising, or if another set has at least as many tickets for no more stake.
    pub fn solve(&self) -> Verdict {
        let mut sets = vec![Holding::default()];
        for (index, item) in self.items.iter().enumerate() {
            for without in 0..sets.len() {
                let with = sets[without].plus(*item);
                if with.stake <= self.tolerated && with.tickets > self.faulty {
                    return Verdict::Broken(with);
                }
                sets.push(with);
            }
            // The old sets and the new ones are each in order already, so this sort is a single merge.
            sets.sort_by_key(|set| (set.stake, Reverse(set.tickets)));
            let mut to_beat = None;
            sets.retain(|set| {
                let better = Some(set.tickets) > to_beat;
                to_beat = to_beat.max(Some(set.tickets));
                better && self.promising(*set, index + 1)
            });
            if sets.len() > MAX_SETS {
                return Verdict::Undecided;
            }
        }
        Verdict::Safe
    }
}
