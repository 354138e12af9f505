//! Limits on the rate of work done for a peer.
//!
//! Each kind of work that a peer can cause, such as serving it the log, is charged to a [`Budget`]. Work for that peer
//! waits or is skipped while the budget is used up. [`Peers`](super::peers::Peers) keeps one budget for each peer and
//! kind of work. The [streams](super::streams) keep one more for each member, for the messages that it has this
//! process store.

use std::time::Duration;

use crate::timing::Clock;

/// The burst that a peer is allowed, as the time that its budget takes to refill.
const BURST: Duration = Duration::from_millis(125);

/// A budget that refills at a steady rate. Work is measured in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    /// The time at which the budget will be full again.
    paid_off: Duration,
}

impl Budget {
    pub const FULL: Self = Self { paid_off: Duration::ZERO };

    pub fn allows(&self, clock: Clock) -> bool {
        self.allows_shared(1, clock)
    }

    /// Like `allows`, for a shared budget that refills `shares` times as fast as one peer's. Its burst is no more bytes
    /// than one peer's, because a step holds all that it sends in memory.
    pub fn allows_shared(&self, shares: u32, clock: Clock) -> bool {
        self.paid_off < clock.now.saturating_add(BURST / shares)
    }

    pub fn charge(&mut self, bytes: usize, bytes_per_second: usize, clock: Clock) {
        let cost =
            Duration::from_nanos(bytes as u64 * 1_000_000_000 / bytes_per_second.max(1) as u64);
        self.paid_off = self.paid_off.max(clock.now).saturating_add(cost);
    }
}
