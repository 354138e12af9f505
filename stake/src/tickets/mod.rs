//! Tickets: small integers that stand in for stake.
//!
//! An assignment of T tickets is *valid* if every set of validators with less than a share w of the
//! stake holds at most `f` of them, where `f` is the largest integer strictly below ρT. Finding a
//! small one is the Weight Restriction problem of Swiper, by Tonkikh and Freitas.
//! [`map_stake`](crate::map_stake) solves it under [`Mapping::Tickets`](crate::Mapping::Tickets),
//! and [`check`] verifies any solution.
//!
//! # What holds
//!
//! - More stake never gets fewer tickets. Of equal stakes, a lower id never gets fewer. They can
//!   differ: five equal validators get 1, 1, 1, 1 and 0.
//! - If any assignment of up to 24 tickets is valid, the result has the fewest possible. At the
//!   default shares that covers every distribution of up to ten validators.
//! - For n validators, T is at most ⌈n · w(1 − w) / (ρ − w)⌉, which is 2.25 n at the default shares.
//! - Apart from sorting the stakes, the work has a fixed bound.
//!
//! Only validity is promised, and not proportion. If the heaviest validator has a share of w or
//! more, it is assumed to be correct, and gets the only ticket.
//!
//! Tiny stakes ("dust") get no tickets, but they count towards the total, so w of the total is a larger part of what
//! the ticket holders have. Where no holder is large, T climbs as dust nears a share of 1 − w/ρ (a quarter, by
//! default), and past that the dust itself needs tickets. The remedy is a minimum stake.
//!
//! # The algorithm
//!
//! Every validator must reach the same result, so each step and constant here is part of consensus.
//! All arithmetic is exact.
//!
//! Validators are *ranked* by falling stake, and then by rising id. C is the largest stake strictly
//! below w of the total. Taking a ticket away never helps the adversary, so for each `f` only the
//! least total is tried: T(f) = ⌊f/ρ⌋ + 1.
//!
//! The *deal* of T tickets at an offset δ hands them out one at a time, each to the validator with
//! the least (tickets + 1 − δ) / stake, and of equals to the first in rank. That passes through
//! Swiper's assignments ⌊s · stake + δ⌋ as s grows.
//!
//! The adversary's *order* lists the holders with a stake of at most C by falling tickets per stake,
//! and equals from last rank to first. An assignment is *plainly valid* if a stake of C, spent in
//! that order with a fraction of the last holder allowed, buys less than `f` + 1 tickets. It is
//! *plainly invalid* if taking each whole holder that still fits, in that order, gets more than `f`.
//!
//! 1. **Enumerate.** For each `f` from zero with T(f) ≤ 24, try every assignment that never rises
//!    with rank, in lexicographic order (the most even first). Return the first valid one.
//! 2. **Climb.** From `f` = 0, step to `f` + 1 + ⌊f/8⌋ until the deal at offset w is plainly valid.
//!    The last step is cut short at the `f` of [`MAX_TICKETS`], and if that fails there is no result.
//! 3. **Bisect** between one more than the last failure and that success, by the same test, rounding
//!    the middle down. The deal that this ends on is the *best*.
//! 4. **Scan.** Validity is not monotone in T, and other offsets can do better. For each δ = k/32,
//!    0 ≤ k < 32, by rising distance of k from ⌊32w⌋ and then by rising k, try each `f` downwards
//!    from one under the best. Leave the offset when `f` is more than 32 under the best, or
//!    T(f) ≤ 24, or a price of 4 T(f) cannot be paid from a budget that starts at 2^25 for the whole
//!    scan. A deal becomes the best if it is plainly valid. One that is neither plainly valid nor
//!    plainly invalid is decided exactly, if the budget can pay holders × `f` more, and becomes the
//!    best if it is valid. Return the best.
//!
//! The prices are formulas rather than counts of the steps really taken, so that a faster implementation gives the same
//! result.

mod check;
mod deal;
mod knapsack;
mod search;

use alloc::{vec, vec::Vec};
use core::cmp::Reverse;

pub use check::{CheckError, check};
use search::Search;

use crate::{Resilience, Stake};

/// The most tickets that a committee can have, whatever the rules allow. It bounds the search.
pub const MAX_TICKETS: u32 = 1 << 18;

/// Assigns tickets, and returns how many each validator gets. The `stakes` must be positive and in the order of their
/// ids. `None` if the search finds no assignment within [`MAX_TICKETS`].
pub(crate) fn assign<Id>(
    stakes: &[(Id, Stake)],
    tolerated: u128,
    share: Resilience,
    resilience: Resilience,
) -> Option<Vec<u32>> {
    let mut ranked: Vec<_> = stakes.iter().map(|(_, stake)| Reverse(stake.0)).zip(0..).collect();
    ranked.sort_unstable();
    let falling: Vec<_> = ranked.iter().map(|(stake, _)| stake.0).collect();
    let by_rank = Search { stakes: &falling, tolerated, share, resilience }.run()?;
    let mut tickets = vec![0; stakes.len()];
    for ((_, place), count) in ranked.into_iter().zip(by_rank) {
        tickets[place] = count;
    }
    Some(tickets)
}

/// A number of tickets that is enough for any distribution among n `validators`. It is Swiper's bound, ⌈n · w(1 − w) /
/// (ρ − w)⌉, where w is `share` and must be under the resilience ρ.
pub(crate) fn enough(validators: usize, share: Resilience, resilience: Resilience) -> u128 {
    let wide = |(numerator, denominator): (u32, u32)| (numerator.into(), denominator.into());
    let ((a, b), (c, d)): ((u128, u128), (u128, u128)) =
        (wide(share.fraction()), wide(resilience.fraction()));
    (a * (b - a) * d).saturating_mul(validators as u128).div_ceil(b * (c * b - a * d))
}
