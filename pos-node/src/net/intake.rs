//! Finds room for the packets that arrive on one link, and hands them to the driver.
//!
//! A packet's length comes first, so the packet is read into memory only once there is room for it. It is charged to the
//! link's budget, and also to its peer's quota or to all guests. One that finds no room is skipped, which is safe
//! because the validator repeats what is not acknowledged.

use std::time::Duration;

use certify::ValidatorId;
use epoch_compiler::Packet;
use tokio::time::timeout;

use super::{GUEST_RESERVE, Shared, lease_guest_reserve};
use crate::budget::{Budget, Grant, Lease, Share};
use crate::mailbox::Incoming;

/// The bytes from one link that may be queued for the driver. The heaviest members have this much room of their own.
pub(super) const MAX_INCOMING_BYTES: usize = Packet::MAX_SIZE + (2 << 20);
/// How long a known peer's packet waits for room before it is dropped. A guest's does not wait. The wait is short
/// because the peer's later packets wait behind it.
const MAX_WAIT_FOR_ROOM: Duration = Duration::from_secs(1);

pub(super) struct Intake<'a> {
    from: ValidatorId,
    shared: &'a Shared,
    budget: Budget,
    reserve: Budget,
}

/// A packet that is being read.
pub(super) struct Arrival {
    /// How many of its bytes have not come yet.
    missing: usize,
    /// The bytes so far, and their room. `None` if the packet is being skipped.
    kept: Option<(Vec<u8>, Room)>,
}

enum Room {
    Known { lease: Lease, grant: Grant, share: Share },
    Guest { lease: Lease, backing: Option<Lease> },
}

impl<'a> Intake<'a> {
    pub fn new(from: ValidatorId, shared: &'a Shared) -> Self {
        let (budget, reserve) = (Budget::new(MAX_INCOMING_BYTES), Budget::new(GUEST_RESERVE));
        Self { from, shared, budget, reserve }
    }

    /// Looks for room for a packet of `len` bytes, which is at most [`Packet::MAX_SIZE`].
    pub async fn begin(&self, len: usize) -> Arrival {
        let room = match self.shared.share(&self.from) {
            Some(share) => self.room_for_known(len, share).await,
            None => self.room_for_guest(len),
        };
        self.shared.metrics.received_bytes.inc_by(len as u64);
        Arrival { missing: len, kept: room.map(|room| (Vec::with_capacity(len), room)) }
    }

    /// Queues a packet that has been read to its end for the driver, or counts it as dropped.
    pub fn finish(&self, arrival: Arrival) {
        let Shared { id, driver, metrics, .. } = self.shared;
        let Some((bytes, room)) = arrival.kept else {
            metrics.dropped_packets.inc();
            return;
        };
        let packet = Packet { from: self.from, to: *id, bytes };
        match room {
            Room::Known { lease, grant, share } => {
                grant.mark_arrived();
                driver.packets.push(Incoming { packet, lease, backing: grant }, share);
            }
            Room::Guest { lease, backing } => {
                _ = driver.guests.send(Incoming { packet, lease, backing });
            }
        }
    }

    async fn room_for_known(&self, len: usize, share: Share) -> Option<Room> {
        let Shared { from_known, driver, metrics, .. } = self.shared;
        let room = async {
            Some((self.budget.lease(len).await?, from_known.grant(self.from, share, len).await))
        };
        let (lease, (grant, recalled)) = timeout(MAX_WAIT_FOR_ROOM, room).await.ok()??;
        for peer in &recalled {
            metrics.dropped_packets.inc_by(driver.packets.drop_recalled(peer) as u64);
        }
        Some(Room::Known { lease, grant, share })
    }

    fn room_for_guest(&self, len: usize) -> Option<Room> {
        if let Some(lease) = self.shared.from_guests.try_lease(len) {
            return Some(Room::Guest { lease, backing: None });
        }
        let lease = lease_guest_reserve(len, &self.reserve)?;
        Some(Room::Guest { lease, backing: Some(self.shared.guests_reserves.try_lease(len)?) })
    }
}

impl Arrival {
    pub fn missing(&self) -> usize {
        self.missing
    }

    /// Adds the next bytes, which are no more than are missing.
    pub fn extend(&mut self, more: &[u8]) {
        self.missing -= more.len();
        if let Some((bytes, _)) = &mut self.kept {
            bytes.extend_from_slice(more);
        }
    }

    /// Waits for `work`. If the packet's room is recalled meanwhile, it is freed at once, and the rest is skipped. Every
    /// wait in the middle of a packet must go through this, or a peer could hold on to recalled room by stalling.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        tokio::pin!(work);
        if let Some((_, Room::Known { grant, .. })) = &mut self.kept {
            tokio::select! {
                biased;
                () = grant.recalled() => self.kept = None,
                done = &mut work => return done,
            }
        }
        work.await
    }
}
