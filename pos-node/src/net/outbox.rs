//! The packets that wait to go out on one connection.
//!
//! Each is charged to the connection's budget, and also to its peer's quota or to all guests. One that finds no room is
//! dropped, which is safe because the validator repeats what is not acknowledged.

use std::sync::Arc;

use certify::ValidatorId;
use libp2p::swarm::ConnectionId;
use tokio::sync::mpsc;

use super::switchboard::Command;
use super::{GUEST_RESERVE, Shared, lease_guest_reserve};
use crate::budget::{Budget, Grant, Lease};

/// The bytes that may be queued to go out on one connection. The heaviest members have this much room of their own.
pub(super) const MAX_OUTGOING_BYTES: usize = 16 << 20;

/// The bytes of a packet, in two parts that are never joined in memory.
pub(super) struct Message {
    pub head: Vec<u8>,
    /// Follows the head. The messages to several peers may share it.
    pub payload: Arc<[u8]>,
}

impl Message {
    pub fn parts(&self) -> [&[u8]; 2] {
        [&self.head, &self.payload]
    }

    pub fn len(&self) -> usize {
        self.parts().iter().map(|part| part.len()).sum()
    }
}

/// A packet that waits to be sent. Its leases end once it has been written.
pub(super) struct Queued {
    pub message: Message,
    _grant: Option<Grant>,
    _connection_lease: Lease,
    _guest_lease: Option<Lease>,
}

/// The end of an [`Outbox`] that the connection's task holds.
pub(super) type Queue = mpsc::UnboundedReceiver<Queued>;

/// Where the driver puts the packets for one connection.
pub(super) struct Outbox {
    pub connection: ConnectionId,
    queue: mpsc::UnboundedSender<Queued>,
    budget: Budget,
    reserve: Budget,
}

impl Outbox {
    pub fn new(connection: ConnectionId) -> (Self, Queue) {
        let (queue, queued) = mpsc::unbounded_channel();
        let budget = Budget::new(MAX_OUTGOING_BYTES);
        (Self { connection, queue, budget, reserve: Budget::new(GUEST_RESERVE) }, queued)
    }

    /// Queues a packet for the peer `to`, or returns `None` if there is no room.
    pub fn push(&self, to: ValidatorId, message: Message, shared: &Shared) -> Option<()> {
        let len = message.len();
        let _connection_lease = self.budget.try_lease(len)?;
        let (_grant, _guest_lease) = match shared.share(&to) {
            Some(share) => {
                let (grant, recalled) = shared.to_known.try_grant(to, share, len)?;
                // A packet that is partly written can be dropped only together with its connection.
                for peer in recalled {
                    _ = shared.commands.send(Command::DropQueued { peer });
                }
                (Some(grant), None)
            }
            None => {
                let lease = shared.to_guests.try_lease(len);
                (None, Some(lease.or_else(|| lease_guest_reserve(len, &self.reserve))?))
            }
        };
        self.queue.send(Queued { message, _grant, _connection_lease, _guest_lease }).ok()
    }
}
