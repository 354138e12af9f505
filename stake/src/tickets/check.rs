//! Checking that an assignment of tickets is valid, independently of the search that found it.

use alloc::vec::Vec;

use super::knapsack::{Holding, Knapsack, Verdict};
use crate::{Resilience, Stake, Weight};

/// Why an assignment of tickets is not proven valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CheckError {
    /// The assignment is invalid: some set of validators has too many tickets for its stake.
    #[error("validators with a stake of {stake} hold {tickets} tickets, and {faulty} is the limit")]
    Invalid {
        /// The set's stake, which is under the share.
        stake: Stake,
        /// The set's tickets.
        tickets: Weight,
        /// `f`, the most tickets that such a set may hold.
        faulty: Weight,
    },
    /// There is no stake, or there are no tickets.
    #[error("nobody has any stake, or nobody has a ticket")]
    Empty,
    /// The total stake does not fit a `u128`, or the total of tickets a `u64`.
    #[error("the total stake is over 2^128 - 1, or there are over 2^64 - 1 tickets")]
    Overflow,
    /// An exact answer would take too much memory. That never happens with up to 786,432 tickets, or with up to 18
    /// holders. Use fewer tickets.
    #[error("there are too many tickets to check")]
    Undecided,
}

/// Proves that every set of validators with less than `share` of the stake holds less than
/// `resilience` of the tickets, or finds the stake and tickets of a set that does not.
///
/// It takes each validator's stake and tickets, in any order. List those without tickets too, since
/// their stake counts. The answer comes from an exact knapsack, whatever made the assignment. That
/// takes at most about `holders × f` steps, and 50 MB beyond a copy of the input.
///
/// ```
/// use stake::{Resilience, Stake, Weight, tickets};
///
/// let check = |tickets: [u128; 5]| {
///     let holdings = tickets.map(|count| (Stake(20), Weight(count)));
///     tickets::check(holdings, Resilience::QUARTER, Resilience::THIRD)
/// };
/// assert!(check([1, 1, 1, 1, 0]).is_ok());
/// assert!(check([1, 1, 1, 0, 0]).is_err()); // A fifth of the stake has a third of the tickets.
/// ```
pub fn check(
    holdings: impl IntoIterator<Item = (Stake, Weight)>,
    share: Resilience,
    resilience: Resilience,
) -> Result<(), CheckError> {
    let (mut items, mut total) = (Vec::new(), Holding::default());
    for (Stake(stake), Weight(tickets)) in holdings {
        let tickets = u64::try_from(tickets).map_err(|_| CheckError::Overflow)?;
        total.stake = total.stake.checked_add(stake).ok_or(CheckError::Overflow)?;
        total.tickets = total.tickets.checked_add(tickets).ok_or(CheckError::Overflow)?;
        items.push(Holding { stake, tickets });
    }
    let tolerated = share.most_below(total.stake).ok_or(CheckError::Empty)?;
    let faulty = resilience.most_below(total.tickets.into()).ok_or(CheckError::Empty)?;
    match Knapsack::new(items, tolerated, faulty as u64).solve() {
        Verdict::Safe => Ok(()),
        Verdict::Broken(set) => Err(CheckError::Invalid {
            stake: Stake(set.stake),
            tickets: Weight(set.tickets.into()),
            faulty: Weight(faulty),
        }),
        Verdict::Undecided => Err(CheckError::Undecided),
    }
}
