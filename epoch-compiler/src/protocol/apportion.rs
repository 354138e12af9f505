//! Shares out a limited number of ids, or units of weight, in proportion to stake.
//!
//! Ids are handed out one at a time, each to the validator that would then have the most stake for each of its ids.
//! This is the method of highest averages. The stake for each id of the last validator served is the *price*: every id
//! so far has at least that much stake behind it, so splitting a stake buys no id for less. The ids together stand for
//! their number times the price, and the handout stops where that amount is greatest. No other assignment within the
//! limit keeps the most favoured validator closer to its share of the stake.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use stake::Stake;

/// At most this many ids are handed out, which bounds the work.
const MAX_SHARES: u128 = 1 << 16;

/// An amount of stake with a fraction. Two amounts compare exactly, since their denominators are small.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Amount {
    whole: u128,
    /// In units of 2⁻⁶⁴.
    fraction: u128,
}

impl Amount {
    /// `stake · times / parts`. The result must fit, and neither number may be much over [`MAX_SHARES`].
    fn of(Stake(stake): Stake, times: u128, parts: u128) -> Self {
        let rest = stake % parts * times;
        Self {
            whole: stake / parts * times + rest / parts,
            fraction: ((rest % parts) << 64) / parts,
        }
    }
}

/// The result of [`apportion`].
pub(super) struct Apportioned {
    /// How many ids each validator gets, in the order of the stakes.
    pub shares: Vec<u128>,
    /// The stake that the ids stand for, rounded down. Any validators with a part of the ids hold at least the same
    /// part of this.
    pub seated: Stake,
}

/// Shares at most `limit` ids among `stakes`, whose sum must fit a [`Stake`]. A tie for an id goes to the earlier
/// stake, and a tie between numbers of ids goes to the smaller number.
pub(super) fn apportion(stakes: &[Stake], limit: u128) -> Apportioned {
    let bid = |index: usize, share| (Amount::of(stakes[index], 1, share), Reverse(index), share);
    let mut bids: BinaryHeap<_> = (0..stakes.len()).map(|index| bid(index, 1)).collect();
    let mut served = Vec::new();
    let (mut best_count, mut best_seated) = (0, Amount::default());
    for count in 1..=limit.min(MAX_SHARES) {
        let Some((_, Reverse(index), share)) = bids.pop() else { break };
        bids.push(bid(index, share + 1));
        served.push(index);
        // This is at most the sum of the stakes, because each id has the price behind it.
        let seated = Amount::of(stakes[index], count, share);
        if seated > best_seated {
            best_count = served.len();
            best_seated = seated;
        }
    }
    let mut shares = vec![0; stakes.len()];
    served[..best_count].iter().for_each(|index| shares[*index] += 1);
    Apportioned { shares, seated: Stake(best_seated.whole) }
}
