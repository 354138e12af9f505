//! The packets of known peers that wait for the driver, in one queue for each peer.
//!
//! A step first takes from each peer what fits that peer's part of [`SHARED_BYTES_PER_STEP`]. So what others have
//! queued never delays a heavy member's ordinary packets. The step then takes a little more, from the peers that have
//! waited longest for their priority. That lets every packet through in the end, however large it is.

use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::sync::Arc;

use certify::ValidatorId;
use crossbeam_channel::{Receiver, Sender, bounded};
use epoch_compiler::Inbound;
use parking_lot::Mutex;

use super::Incoming;
use crate::budget::{Grant, Lease, Share};

const SHARED_BYTES_PER_STEP: usize = 32 << 20;
/// A step takes packets beyond the peers' parts until they add up to this much. The last one may go over.
const EXTRA_BYTES_PER_STEP: usize = 4 << 20;
/// Every packet counts as at least this large, so that the number of packets in a step has a limit too.
const MIN_COST: usize = 16 << 10;

/// Clones share the same queues.
#[derive(Clone)]
pub(crate) struct PacketQueues {
    /// None of these is empty.
    queues: Arc<Mutex<BTreeMap<ValidatorId, Queue>>>,
    ring: Sender<()>,
    /// Holds a message while packets wait, so that the driver can sleep on it together with its other channels.
    pub bell: Receiver<()>,
}

/// A packet whose batches have been hashed.
pub(crate) struct Decoded {
    pub inbound: Inbound,
    pub receipt: Receipt,
    /// The packet as it came, for the tests of the links.
    #[cfg(test)]
    pub packet: epoch_compiler::Packet,
}

/// What a packet is charged to, until the validator has handled it.
pub(crate) struct Receipt {
    from: ValidatorId,
    len: usize,
    backing: Grant,
    _lease: Lease,
}

#[derive(Default)]
struct Queue {
    packets: VecDeque<Decoded>,
    /// The peer's part of [`SHARED_BYTES_PER_STEP`].
    bytes_per_step: usize,
    /// How many steps have passed over the first packet.
    steps_waited: u64,
}

impl PacketQueues {
    pub fn new() -> Self {
        let (ring, bell) = bounded(1);
        Self { queues: Arc::default(), ring, bell }
    }

    /// It first hashes the packet's batches, while they are still in this processor's cache.
    pub fn push(&self, Incoming { packet, lease, backing }: Incoming<Grant>, share: Share) {
        let receipt =
            Receipt { from: packet.from, len: packet.bytes.len(), backing, _lease: lease };
        let decoded = Decoded {
            #[cfg(test)]
            packet: packet.clone(),
            inbound: Inbound::decode(packet),
            receipt,
        };
        let mut queues = self.queues.lock();
        // This is checked under the lock, so that the packet cannot slip in just after `drop_recalled`.
        if decoded.receipt.backing.is_recalled() {
            return;
        }
        let queue = queues.entry(decoded.receipt.from).or_default();
        queue.bytes_per_step = (SHARED_BYTES_PER_STEP as f64 * share.priority()) as usize;
        queue.packets.push_back(decoded);
        _ = self.ring.try_send(());
    }

    /// Drops those packets of `peer` whose room has been recalled, and returns how many they were.
    pub fn drop_recalled(&self, peer: &ValidatorId) -> usize {
        let mut queues = self.queues.lock();
        let Some(Queue { packets, .. }) = queues.get_mut(peer) else { return 0 };
        let before = packets.len();
        packets.retain(|packet| !packet.receipt.backing.is_recalled());
        let dropped = before - packets.len();
        if packets.is_empty() {
            queues.remove(peer);
        }
        dropped
    }

    /// The packets for one step. Those of one peer stay in their order.
    pub fn take(&self) -> Vec<Decoded> {
        let mut queues = self.queues.lock();
        let mut taken = Vec::new();
        let mut by_urgency = BinaryHeap::new();
        for (peer, queue) in queues.iter_mut() {
            queue.steps_waited += 1;
            let mut left = queue.bytes_per_step;
            while let Some(cost) = queue.next_cost().filter(|cost| *cost <= left) {
                left -= cost;
                taken.extend(queue.pop());
            }
            by_urgency.extend(queue.urgency().map(|urgency| (urgency, *peer)));
        }

        let mut extra = 0;
        while extra < EXTRA_BYTES_PER_STEP
            && let Some((_, peer)) = by_urgency.pop()
            && let Some(queue) = queues.get_mut(&peer)
        {
            extra += queue.next_cost().unwrap_or(0);
            taken.extend(queue.pop());
            by_urgency.extend(queue.urgency().map(|urgency| (urgency, peer)));
        }

        queues.retain(|_, queue| !queue.packets.is_empty());
        if queues.is_empty() {
            _ = self.bell.try_recv();
        }
        taken
    }
}

impl Queue {
    fn next_cost(&self) -> Option<usize> {
        self.packets.front().map(|packet| packet.receipt.len.max(MIN_COST))
    }

    fn pop(&mut self) -> Option<Decoded> {
        self.steps_waited = 0;
        self.packets.pop_front()
    }

    /// How much of its first packet the peer has earned by waiting, as a fixed-point fraction.
    fn urgency(&self) -> Option<u128> {
        let earned = self.bytes_per_step.max(1) as u128 * u128::from(self.steps_waited + 1);
        Some((earned << 32) / self.next_cost()? as u128)
    }
}

#[cfg(test)]
mod tests {
    use epoch_compiler::Packet;

    use super::*;
    use crate::budget::shares::tests::{id, shares};
    use crate::budget::{Budget, Quotas, Shares};

    /// Queues whose peers never run out of room.
    struct Scene {
        queues: PacketQueues,
        shares: Shares,
        quotas: Quotas,
    }

    impl Scene {
        fn new(heavy: usize, light: usize) -> Self {
            let (queues, quotas) = (PacketQueues::new(), Quotas::new(1 << 30));
            Self { queues, shares: shares(heavy, light), quotas }
        }

        fn push(&self, number: usize, len: usize) {
            let (from, share) = (id(number), self.shares.of(&id(number)).unwrap());
            let (backing, _) = self.quotas.try_grant(from, share, 0).unwrap();
            let lease = Budget::new(1 << 10).try_lease(0).unwrap();
            let packet = Packet { from, to: from, bytes: vec![0; len] };
            self.queues.push(Incoming { packet, lease, backing }, share);
        }

        /// The sender and the length of each packet of one step.
        fn step(&self) -> Vec<(ValidatorId, usize)> {
            self.queues.take().iter().map(|it| (it.receipt.from, it.receipt.len)).collect()
        }
    }

    #[test]
    fn a_few_equal_members_get_everything_into_one_step_in_order() {
        for size in 4..=10 {
            let scene = Scene::new(size, 0);
            let lens = [1 << 20, 100, 2 << 20, 200];
            lens.iter().for_each(|len| (0..size).for_each(|number| scene.push(number, *len)));
            assert!(!scene.queues.bell.is_empty());
            let expected = (0..size).flat_map(|number| lens.map(|len| (id(number), len)));
            assert!(expected.eq(scene.step()));
            assert!(scene.queues.bell.is_empty());
        }
    }

    #[test]
    fn light_members_that_flood_do_not_delay_heavy_ones_and_add_little_to_a_step() {
        for len in [50, 20_000, 1 << 20] {
            let scene = Scene::new(4, 1000);
            (4..1004).for_each(|number| (0..3).for_each(|_| scene.push(number, len)));
            for _ in 0..5 {
                (0..4).for_each(|number| scene.push(number, 4 << 20));
                let (heavy, light): (Vec<_>, Vec<_>) =
                    scene.step().into_iter().partition(|(from, _)| *from < id(4));
                assert_eq!(heavy.len(), 4);
                assert_eq!(light.len(), EXTRA_BYTES_PER_STEP.div_ceil(len.max(MIN_COST)));
                assert!(!scene.queues.bell.is_empty());
            }
        }
    }

    #[test]
    fn heavy_members_that_flood_neither_overfill_a_step_nor_mute_a_light_one() {
        let scene = Scene::new(4, 1);
        scene.push(4, Packet::MAX_SIZE);
        (0..4).for_each(|number| (0..12).for_each(|_| scene.push(number, 1 << 20)));
        for steps in 0.. {
            assert!(steps < 2000, "the light member is muted");
            let step = scene.step();
            let size: usize = step.iter().map(|(_, len)| len).sum();
            assert!(size <= SHARED_BYTES_PER_STEP + EXTRA_BYTES_PER_STEP + Packet::MAX_SIZE);
            if step.contains(&(id(4), Packet::MAX_SIZE)) {
                break;
            }
            // Each heavy member replaces what was taken.
            for number in 0..4 {
                let taken = step.iter().filter(|(from, _)| *from == id(number));
                taken.for_each(|(_, len)| scene.push(number, *len));
            }
        }
    }
}
