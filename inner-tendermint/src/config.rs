//! Timeouts, and the liveness bound that follows from them.

use std::{num::NonZeroU8, time::Duration};

use quit_enhance::{Roster, Timer};
use serde::{Deserialize, Serialize};

/// Settings that every id shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Config {
    /// The largest factor by which the timeouts may grow; 2 by default. A larger factor copes with a network that is
    /// slower than its bound, but makes the protocol's liveness bound longer.
    pub max_slowdown: NonZeroU8,
}

impl Default for Config {
    fn default() -> Self {
        Self { max_slowdown: const { NonZeroU8::new(2).unwrap() } }
    }
}

/// The algorithm's three timeouts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timeout {
    Propose,
    Prevote,
    Precommit,
}

/// The timer on which the `Herald` forwards proofs of decisions to the ids that may have missed them.
pub(crate) const HERALD: Timer = Timer(3);
/// The timer that fires when the host hints that an id is silent.
pub(crate) const HINT: Timer = Timer(4);

impl Timeout {
    pub const ALL: [Self; 3] = [Self::Propose, Self::Prevote, Self::Precommit];

    pub fn timer(self) -> Timer {
        Timer(self as u64)
    }

    /// The timeout's length in round zero, in message delays.
    fn delays(self) -> u32 {
        match self {
            Self::Propose | Self::Prevote => 3,
            Self::Precommit => 6,
        }
    }
}

impl Config {
    pub(crate) fn length(&self, timeout: Timeout, round: u64, delta: Duration) -> Duration {
        let quarters = round.saturating_add(4).min(4 * u64::from(self.max_slowdown.get()));
        delta.saturating_mul(timeout.delays() * quarters as u32) / 4
    }

    /// The longest that this protocol takes to decide a batch after GST. The crate's docs derive the formula.
    pub(crate) fn liveness_bound(&self, roster: &Roster, delta: Duration) -> Duration {
        let streak = u128::from(roster.faulty_streak());
        let rounds = streak + 4 + streak * (streak + 3) / 2;
        let timeouts: u32 = Timeout::ALL.map(Timeout::delays).iter().sum();
        let round = u128::from(timeouts * u32::from(self.max_slowdown.get()) + 4);
        u32::try_from(3 + rounds * round)
            .map_or(Duration::MAX, |delays| delta.saturating_mul(delays))
    }
}
