//! How long the simulated disks take to sync, and how they share Δ with the network.
//!
//! Every liveness bound assumes that what one step sends reaches another process's step within Δ. With a disk that takes
//! up to L, a process that waits for its syncs can be L late for a timer, holds its output back for L, and finds the
//! receiver busy for L. So after GST the network gets Δ − 3L, and no bound has to be longer. Δ′ is at least Δ.

use std::time::Duration;

use protocol_kit::internal::random::{self, Rng};
use rand::RngExt;

use crate::Faults;

/// How many syncs can lie between one process's timer and the step of another that hears of it.
pub(super) const SYNCS_PER_HOP: u32 = 3;
/// The chance that a sync before GST stalls.
const STALL: f64 = 0.01;

#[derive(Clone, Copy)]
pub(super) struct Latency {
    /// The longest that a sync takes after GST.
    pub longest: Duration,
    delta: Duration,
    /// Until this time a sync may stall.
    gst: Duration,
}

impl Latency {
    /// The latency that `faults` ask for, or as much of it as fits in Δ. Random delays keep a quarter of Δ.
    pub fn new(faults: &Faults, delta: Duration) -> Option<Self> {
        let room = delta.saturating_sub(faults.longest_delay().unwrap_or(delta / 4));
        let longest = faults.disk_latency?.min(room / SYNCS_PER_HOP);
        Some(Self { longest, delta, gst: faults.gst.unwrap_or_default() })
    }

    /// What is left of Δ for a packet.
    pub fn network_delay(self) -> Duration {
        self.delta - self.longest * SYNCS_PER_HOP
    }

    /// When a sync that starts `now` is finished.
    pub fn finish(self, now: Duration, rng: &mut Rng) -> Duration {
        let jittered = random::up_to(rng, self.longest);
        let usual = now + random::pick(rng, [self.longest, jittered, jittered]);
        if now >= self.gst || !rng.random_bool(STALL) {
            return usual;
        }
        (now + random::at_any_scale(rng, self.delta, 6)).min(self.gst).max(usual)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DELTA: Duration = Duration::from_millis(100);

    fn latency(millis: u64, delay: Option<u64>) -> Latency {
        let faults = Faults {
            disk_latency: Some(Duration::from_millis(millis)),
            delay: delay.map(Duration::from_millis),
            gst: Some(DELTA * 50),
            ..Faults::default()
        };
        Latency::new(&faults, DELTA).unwrap()
    }

    #[test]
    fn the_disk_gets_only_what_the_network_leaves_of_delta() {
        let cases = [(5, None), (90, None), (90, Some(70)), (5, Some(100))];
        let shares = cases.map(|(millis, delay)| {
            let latency = latency(millis, delay);
            (latency.longest.as_millis(), latency.network_delay().as_millis())
        });
        assert_eq!(shares, [(5, 85), (25, 25), (10, 70), (0, 100)]);
    }

    #[test]
    fn syncs_stall_only_until_gst() {
        let (latency, rng) = (latency(5, None), &mut random::rng(0, "test", 0));
        let mut last = |now| (0..10_000).map(|_| latency.finish(now, rng)).max();
        assert_eq!(last(DELTA * 40), Some(latency.gst));
        assert_eq!(last(latency.gst), Some(latency.gst + latency.longest));
    }
}
