//! Limits, timeouts, and the liveness bound that follows from them.

use std::{num::NonZeroU8, time::Duration};

use quit_enhance::Roster;
use serde::{Deserialize, Serialize};

/// Sequence numbers from one checkpoint to the next.
pub(crate) const CHECKPOINT_PERIOD: u64 = 16;
/// Sequence numbers from the low watermark to the high one. A new view can carry this many blocks,
/// which is as much as a host takes in one message.
pub(crate) const WINDOW: u64 = 2 * CHECKPOINT_PERIOD;
/// The most blocks that a primary may have proposed and not executed. Batches that arrive meanwhile share the next
/// block.
pub(crate) const MAX_BLOCKS_IN_FLIGHT: u64 = 4;

/// With more replicas, a new view with a full window of certificates might not fit one message.
pub(crate) const MAX_IDS: u32 = 1500;

/// How long a backup waits for its oldest batch to be executed, in message delays.
pub(crate) const REQUEST_TIMEOUT: u32 = 16;
/// How long a backup waits for a new view to start, in message delays.
pub(crate) const NEW_VIEW_TIMEOUT: u32 = 4;

/// Settings that every replica shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Config {
    /// The largest factor by which the timeouts may grow; 2 by default. A larger factor copes with a network that is
    /// slower than its bound, but makes the liveness bound ℓ longer.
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

    /// The liveness bound ℓ, which the crate's docs derive.
    pub(crate) fn liveness_bound(&self, roster: &Roster, delta: Duration) -> Duration {
        let view = (REQUEST_TIMEOUT + NEW_VIEW_TIMEOUT) * self.slowdown(u32::MAX) + 2;
        let delays = 3 + (u64::from(roster.faulty_streak()) + 3) * u64::from(view);
        u32::try_from(delays).map_or(Duration::MAX, |delays| delta.saturating_mul(delays))
    }
}
