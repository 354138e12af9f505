//! Limits, timeouts, and the liveness bound that follows from them.

use std::{num::NonZeroU8, time::Duration};

use quit_enhance::Roster;
use serde::{Deserialize, Serialize};

/// How many sequence numbers there are from one PBFT checkpoint to the next.
pub(crate) const CHECKPOINT_PERIOD: u64 = 16;
/// How many sequence numbers after the last stable checkpoint a replica takes part in. A new-view message can carry
/// this many blocks, which is as much as a host takes in one message.
pub(crate) const WINDOW: u64 = 2 * CHECKPOINT_PERIOD;
/// The most blocks that a primary may have proposed and not executed. Batches that arrive meanwhile share the next
/// block.
pub(crate) const MAX_BLOCKS_IN_FLIGHT: u64 = 4;

/// The most replicas. With more, a new-view message with `WINDOW` certificates might exceed the host's limit on a
/// message's size.
pub(crate) const MAX_IDS: u32 = 1500;

/// How long a replica waits for its oldest batch to be executed before it changes view, in message delays.
pub(crate) const REQUEST_TIMEOUT: u32 = 16;
/// How long a replica waits for a view to start once a quorum has moved to it, in message delays.
pub(crate) const NEW_VIEW_TIMEOUT: u32 = 4;

/// Settings that every replica shares.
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

impl Config {
    /// The factor by which the timeouts have grown after this many views that executed nothing.
    pub(crate) fn slowdown(&self, fruitless_views: u32) -> u32 {
        2u32.saturating_pow(fruitless_views).min(self.max_slowdown.get().into())
    }

    /// The longest that this protocol takes to decide a batch after GST. The crate's docs derive the formula.
    pub(crate) fn liveness_bound(&self, roster: &Roster, delta: Duration) -> Duration {
        let view = (REQUEST_TIMEOUT + NEW_VIEW_TIMEOUT) * self.slowdown(u32::MAX) + 2;
        let delays = 3 + (u64::from(roster.faulty_streak()) + 3) * u64::from(view);
        u32::try_from(delays).map_or(Duration::MAX, |delays| delta.saturating_mul(delays))
    }
}
