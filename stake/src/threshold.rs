//! How much weight may be faulty, and how much is a quorum.
//!
//! A protocol states its [`Resilience`], and each committee derives its [`Thresholds`] from that and its total weight.

use alloc::string::String;
use core::{
    cmp::{Ordering, Reverse},
    fmt,
    str::FromStr,
};

use serde::{Deserialize, Serialize};

use crate::{Weight, amount::fraction_of};

/// The paper's ρ: faulty weight stays strictly below this share. It is over zero and at most 1/3,
/// and is written as a fraction, such as `1/3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Resilience {
    numerator: u32,
    denominator: u32,
}

/// The value is not a valid [`Resilience`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("resilience must be a fraction over 0 and at most 1/3, such as 1/4")]
pub struct ResilienceError;

impl Resilience {
    /// One third, the most that partial synchrony allows.
    pub const THIRD: Self = Self { numerator: 1, denominator: 3 };

    /// One quarter, the share of stake that `tickets` tolerates unless told otherwise.
    pub const QUARTER: Self = Self { numerator: 1, denominator: 4 };

    /// The share `numerator / denominator`.
    pub const fn new(numerator: u32, denominator: u32) -> Result<Self, ResilienceError> {
        if numerator == 0 || numerator as u64 * 3 > denominator as u64 {
            return Err(ResilienceError);
        }
        let common = gcd(numerator as u128, denominator as u128) as u32;
        Ok(Self { numerator: numerator / common, denominator: denominator / common })
    }

    /// The numerator and denominator, in lowest terms.
    pub fn fraction(self) -> (u32, u32) {
        (self.numerator, self.denominator)
    }

    /// The largest amount strictly below this share of `total`. `None` if the total is zero.
    pub(crate) fn most_below(self, total: u128) -> Option<u128> {
        let (share, remainder) = fraction_of(total, self.numerator.into(), self.denominator.into());
        if remainder == 0 { share.checked_sub(1) } else { Some(share) }
    }
}

pub(crate) const fn gcd(mut a: u128, mut b: u128) -> u128 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

impl Ord for Resilience {
    fn cmp(&self, other: &Self) -> Ordering {
        let cross = |a: &Self, b: &Self| u64::from(a.numerator) * u64::from(b.denominator);
        cross(self, other).cmp(&cross(other, self))
    }
}

impl PartialOrd for Resilience {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Resilience {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.numerator, self.denominator)
    }
}

impl FromStr for Resilience {
    type Err = ResilienceError;

    fn from_str(text: &str) -> Result<Self, ResilienceError> {
        let (numerator, denominator) = text.split_once('/').ok_or(ResilienceError)?;
        let number = |text: &str| text.trim().parse().map_err(|_| ResilienceError);
        Self::new(number(numerator)?, number(denominator)?)
    }
}

impl TryFrom<String> for Resilience {
    type Error = ResilienceError;

    fn try_from(text: String) -> Result<Self, ResilienceError> {
        text.parse()
    }
}

impl From<Resilience> for String {
    fn from(resilience: Resilience) -> Self {
        alloc::format!("{resilience}")
    }
}

/// The thresholds of one committee.
///
/// With total weight T, `f` is the largest weight strictly below ρT and a quorum is T − f. So any
/// two quorums share more than `f`, and correct weight alone is a quorum. The paper's (1 − ρ)T
/// would let two quorums share only faulty weight when exactly a third is faulty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thresholds {
    total: Weight,
    faulty: Weight,
    resilience: Resilience,
}

impl Thresholds {
    /// The thresholds for this total. `None` if it is zero.
    pub fn new(total: Weight, resilience: Resilience) -> Option<Self> {
        Some(Self { total, faulty: Weight(resilience.most_below(total.0)?), resilience })
    }

    /// T, the weight of the whole committee.
    pub fn total(&self) -> Weight {
        self.total
    }

    /// `f`, the most weight that may be faulty. Any set with more weight includes a correct member.
    pub fn faulty(&self) -> Weight {
        self.faulty
    }

    /// T − f, the least weight that is a quorum.
    pub fn quorum(&self) -> Weight {
        Weight(self.total.0 - self.faulty.0)
    }

    /// The smallest subset of `votes` that is a quorum: the heaviest votes, with ties going to the lower voter. `None`
    /// if all the votes together are not a quorum.
    ///
    /// `describe` gives a vote's voter and weight. No voter may appear twice. The votes are sorted in
    /// place, and nothing is allocated.
    pub fn heaviest_quorum<'a, Vote, Voter: Ord>(
        &self,
        votes: &'a mut [Vote],
        describe: impl Fn(&Vote) -> (Voter, Weight),
    ) -> Option<&'a mut [Vote]> {
        votes.sort_unstable_by_key(|vote| {
            let (voter, weight) = describe(vote);
            (Reverse(weight), voter)
        });
        let mut missing = self.quorum().0;
        let last = votes.iter().position(|vote| {
            missing = missing.saturating_sub(describe(vote).1.0);
            missing == 0
        })?;
        Some(&mut votes[..=last])
    }

    /// The resilience ρ, from which these thresholds were derived.
    pub fn resilience(&self) -> Resilience {
        self.resilience
    }
}
