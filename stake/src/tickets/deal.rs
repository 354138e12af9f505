//! Handing out tickets one at a time, in proportion to stake.
//!
//! This is the *deal* of the [parent module](super)'s algorithm. The search uses it to make candidate assignments.

use alloc::{collections::BinaryHeap, vec::Vec};
use core::cmp::Ordering;

use crate::amount::product;

/// The assignments ⌊s · stake + offset⌋ as the scale s grows. Each assignment is the previous one plus one ticket.
pub(super) struct Deal<'a> {
    stakes: &'a [u128],
    /// The offset's denominator, which is also how much `due` grows from one of a validator's tickets to its next.
    step: u64,
    /// The `due` of each validator's first ticket, which is (1 − offset) · `step`.
    first: u64,
    /// The next ticket of every holder, and of the heaviest validator that has none.
    claims: BinaryHeap<Claim>,
    /// For each ticket dealt so far, the rank of the validator that got it. The heaviest validator has rank 0.
    dealt: Vec<u32>,
}

/// A validator's next ticket. Tickets are dealt in the order of rising `due / stake`.
#[derive(PartialEq, Eq)]
struct Claim {
    stake: u128,
    due: u64,
    rank: u32,
}

impl Ord for Claim {
    /// The claim that is due earlier compares as greater, so that the max-heap yields it first.
    fn cmp(&self, other: &Self) -> Ordering {
        let sooner = product(self.stake, other.due).cmp(&product(other.stake, self.due));
        sooner.then(other.rank.cmp(&self.rank))
    }
}

impl PartialOrd for Claim {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<'a> Deal<'a> {
    /// Starts a deal. `stakes` must be positive and heaviest first, and the offset is a fraction under one.
    pub fn new(stakes: &'a [u128], (numerator, denominator): (u64, u64)) -> Self {
        let first = denominator - numerator;
        let claim = stakes.first().map(|stake| Claim { stake: *stake, due: first, rank: 0 });
        let claims = claim.into_iter().collect();
        Self { stakes, step: denominator, first, claims, dealt: Vec::new() }
    }

    /// How many tickets each holder has, by rank, once `total` tickets have been dealt.
    pub fn tickets(&mut self, total: u32) -> Vec<u32> {
        while self.dealt.len() < total as usize
            && let Some(claim) = self.claims.pop()
        {
            self.dealt.push(claim.rank);
            let rank = claim.rank + 1;
            if claim.due == self.first
                && let Some(&stake) = self.stakes.get(rank as usize)
            {
                self.claims.push(Claim { stake, due: self.first, rank });
            }
            self.claims.push(Claim { due: claim.due + self.step, ..claim });
        }
        let mut tickets = Vec::with_capacity(self.claims.len());
        for rank in self.dealt.iter().take(total as usize) {
            match tickets.get_mut(*rank as usize) {
                Some(count) => *count += 1,
                None => tickets.push(1),
            }
        }
        tickets
    }
}
