//! The bandwidth of the simulated network: how fast each process can send, and how much it has sent and received.

use std::time::Duration;

use crate::Faults;

/// Each process's one link to the network. It sends a packet at a time, and what it receives is not limited.
pub(crate) struct Uplinks {
    megabits: Option<u64>,
    links: Vec<Uplink>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Uplink {
    free_at: Duration,
    pub sent: u64,
    pub received: u64,
}

impl Uplinks {
    pub fn new(faults: &Faults, processes: usize) -> Self {
        Self {
            megabits: faults.bandwidth.map(|megabits| megabits.get().into()),
            links: vec![Uplink::default(); processes],
        }
    }

    /// Queues a packet on the link of `from`, and returns when its last byte leaves.
    pub fn send(&mut self, from: usize, bytes: usize, now: Duration) -> Duration {
        let link = &mut self.links[from];
        let nanos = self.megabits.map_or(0, |megabits| bytes as u64 * 8000 / megabits);
        (link.free_at, link.sent) =
            (link.free_at.max(now) + Duration::from_nanos(nanos), link.sent + bytes as u64);
        link.free_at
    }

    pub fn receive(&mut self, to: usize, bytes: usize) {
        self.links[to].received += bytes as u64;
    }

    pub fn iter(&self) -> impl Iterator<Item = &Uplink> + Clone {
        self.links.iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_queue_behind_each_other() {
        let faults = Faults { bandwidth: 8.try_into().ok(), ..Faults::default() };
        let (mut uplinks, millis) = (Uplinks::new(&faults, 2), Duration::from_millis);
        let left = [(0, 0), (0, 0), (1, 0), (0, 5)]
            .map(|(from, now)| uplinks.send(from, 1000, millis(now)));
        assert_eq!(left, [1, 2, 1, 6].map(millis));
    }
}
