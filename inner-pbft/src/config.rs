//! Limits, timeouts, and the liveness bound that follows from them.

use std::{num::NonZeroU8, time::Duration};

use quit_enhance::Roster;
use serde::{Deserialize, Serialize};

/// Sequence numbers from one checkpoint to the next.
pub(crate) const CHECKPOINT_PERIOD: u64 = 16;
/// Sequence numbers from the low watermark to the high one. A new view can carry this many blocks,
/// which is as much as a host takes in one message.
pub(crate) const WINDOW: u64 = 2 * CHECKPOINT_PERIOD;
/// Blocks that a primary has proposed and not executed. Batches that wait share the next block.
pub(crate) const PIPELINE: u64 = 4;

/// With more replicas, a new view with a full window of certificates might not fit one message.
pub(crate) const MAX_IDS: u32 = 1500;

/// Message delays that a backup waits for its oldest batch.
pub(crate) const REQUEST_TIMEOUT: u32 = 16;
/// Message delays that a backup waits for a new view.
pub(crate) const NEW_VIEW_TIMEOUT: u32 = 4;

/// Settings that every replica shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Config {
    /// How many times their first length the timeouts may grow to; 2 by default. More copes with a
    /// network that is slower than its bound, and makes ℓ longer.
    pub max_slowdown: NonZeroU8,
}

impl Default for Config {
    fn default() -> Self {
        Self { max_slowdown: const { NonZeroU8::new(2).unwrap() } }
    }
}

impl Config {
    /// How many times as long the timeouts are after this many views that executed nothing.
    pub(crate) fn slowdown(&self, fruitless_views: u32) -> u32 {
        2u32.saturating_pow(fruitless_views).min(self.max_slowdown.get().into())
    }

    /// Derived in the crate's docs.
    pub(crate) fn liveness_bound(&self, roster: &Roster, delta: Duration) -> Duration {
        let view = (REQUEST_TIMEOUT + NEW_VIEW_TIMEOUT) * self.slowdown(u32::MAX) + 2;
        let delays = 3 + (u64::from(roster.faulty_streak()) + 3) * u64::from(view);
        u32::try_from(delays).map_or(Duration::MAX, |delays| delta.saturating_mul(delays))
    }
}
