//! The leader schedule behind [`Roster::leader`](crate::Roster::leader): a weighted round-robin that repeats after a
//! period.
//!
//! Picture the ids around a circle, each on an arc as long as its weight. The turns of one period are evenly spaced
//! points on the circle, so each id gets its share of the turns, rounded. The points are visited in strides of about
//! 0.618 of the circle (the golden fraction), which spreads out each id's turns. From one epoch to the next, all the
//! points rotate by that same fraction. The rotation depends only on the epoch's number, so nobody can bias it, and
//! over many epochs it covers the circle evenly.

use alloc::{vec, vec::Vec};

use crate::{PermissionedId, Thresholds, Weight, amount::fraction_of, threshold::gcd};

/// The golden ratio's fractional part, in units of 2^-64.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
/// A period has this many turns for each id, unless fewer turns give every id its exact share. With at least one turn
/// for each id, the ids that get to lead weigh more than a third, so some leader is correct.
const TURNS_PER_ID: u64 = 4;
const MIN_TURNS: u64 = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Schedule {
    period: u64,
    stride: u64,
    points: Points,
    faulty_streak: u32,
}

/// Which id owns each of the evenly spaced points on the circle. Each point is one turn of the period.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Points {
    /// With unit weights each id has one point. The ids follow in order, and this id has the first point.
    From(u64),
    Listed(Vec<PermissionedId>),
}

impl Schedule {
    /// The schedule for ids with these weights, or with unit weights.
    pub fn new(weights: Option<&[Weight]>, thresholds: &Thresholds, epoch: u64) -> Self {
        let (Weight(total), Weight(faulty)) = (thresholds.total(), thresholds.faulty());
        let rotation = fraction_of(total, epoch.wrapping_mul(GOLDEN) >> 1, 1 << 63).0;
        let Some(weights) = weights else {
            let (period, points) = (total as u64, Points::From(rotation as u64));
            return Self { period, stride: stride(period), points, faulty_streak: faulty as u32 };
        };
        let period = period(weights, total);
        let points = Points::Listed(points(weights, total, period, rotation));
        let mut schedule = Self { period, stride: stride(period), points, faulty_streak: 0 };
        schedule.faulty_streak = schedule.longest_streak(weights, faulty);
        schedule
    }

    pub fn leader(&self, turn: u64) -> PermissionedId {
        let point = turn % self.period * self.stride % self.period;
        match &self.points {
            Points::From(first) => PermissionedId(((first + point) % self.period) as u32),
            Points::Listed(ids) => ids[point as usize],
        }
    }

    pub fn faulty_streak(&self) -> u32 {
        self.faulty_streak
    }

    /// The most turns in a row whose distinct leaders weigh at most `faulty`.
    fn longest_streak(&self, weights: &[Weight], faulty: u128) -> u32 {
        let mut turns_in_window = vec![0u32; weights.len()];
        let (mut start, mut weight, mut longest) = (0, 0, 0);
        for end in 0..2 * self.period {
            let joining = self.leader(end).index();
            if turns_in_window[joining] == 0 {
                weight += weights[joining].0;
            }
            turns_in_window[joining] += 1;
            while weight > faulty {
                let leaving = self.leader(start).index();
                turns_in_window[leaving] -= 1;
                if turns_in_window[leaving] == 0 {
                    weight -= weights[leaving].0;
                }
                start += 1;
            }
            longest = longest.max(end + 1 - start);
            if start >= self.period {
                break;
            }
        }
        longest as u32
    }
}

fn period(weights: &[Weight], total: u128) -> u64 {
    let max_turns = (weights.len() as u64 * TURNS_PER_ID).clamp(MIN_TURNS, u32::MAX.into());
    let mut common = total;
    for weight in weights {
        common = gcd(common, weight.0);
        if total / common >= max_turns.into() {
            return max_turns;
        }
    }
    (total / common) as u64
}

/// The smallest stride, from the golden fraction of `period` up, that is coprime to `period` and so visits every point.
fn stride(period: u64) -> u64 {
    let mut stride = ((u128::from(period) * u128::from(GOLDEN)) >> 64) as u64;
    while gcd(stride.into(), period.into()) != 1 {
        stride += 1;
    }
    stride
}

/// The id that owns each of `period` evenly spaced points on the circle of weights. The first point is at `rotation`.
fn points(weights: &[Weight], total: u128, period: u64, rotation: u128) -> Vec<PermissionedId> {
    let (mut owner, mut arc_end) = (0, weights[0].0);
    let mut wrapped = false;
    let owners = (0..period).map(|point| {
        let offset = fraction_of(total, point, period).0;
        let place = offset.checked_sub(total - rotation).inspect(|_| {
            if !core::mem::replace(&mut wrapped, true) {
                owner = 0;
                arc_end = weights[0].0;
            }
        });
        let place = place.unwrap_or_else(|| rotation + offset);
        while arc_end <= place {
            owner += 1;
            arc_end += weights[owner].0;
        }
        PermissionedId(owner as u32)
    });
    owners.collect()
}
