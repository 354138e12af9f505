//! Carries packets over one connection, with a stream and a task for each direction.
//!
//! Every queued packet is charged to a budget. One that finds no room is dropped, which is safe because
//! the validator repeats what is not acknowledged.

use std::{io, time::Duration};

use certify::ValidatorId;
use epoch_compiler::Packet;
use futures::{AsyncWriteExt, io::BufWriter};
use libp2p::{Stream, swarm::ConnectionId};
use tokio::{sync::mpsc, time::timeout};

use super::Shared;
use super::framing::{self, Hello, IDLE_TIMEOUT, MESSAGE_TIMEOUT, within};
use crate::budget::{Budget, Lease};
use crate::mailbox::{Incoming, Request};

/// The bytes that may be queued to go to one peer.
const MAX_OUTGOING_BYTES: usize = 16 << 20;
/// The bytes from one known peer that may be queued for the driver.
const MAX_INCOMING_BYTES: usize = Packet::MAX_SIZE + (2 << 20);
/// How long a known peer's packet waits for room before it is dropped. A guest's does not wait. The
/// wait is short because the multiplexer goes on buffering while this side does not read.
const MAX_WAIT_FOR_ROOM: Duration = Duration::from_secs(1);
/// Small packets are written together, up to the size of one of the multiplexer's frames.
const WRITE_BUFFER_SIZE: usize = 16 << 10;
/// Each guest has this much room of its own in each direction, so that other guests cannot silence it
/// by using up the budget that they all share.
const GUEST_RESERVE: usize = 256 << 10;

fn lease_for_guest(len: usize, common: &Budget, reserve: &Budget) -> Option<Lease> {
    common.try_lease(len).or_else(|| reserve.try_lease(len).filter(|_| len <= GUEST_RESERVE))
}

/// A packet that waits to be sent. Its leases end once it has been written.
pub(super) struct Queued {
    bytes: Vec<u8>,
    _peer_lease: Lease,
    _guest_lease: Option<Lease>,
}

/// Where the driver puts the packets for one connection.
pub(super) struct Outbox {
    pub connection: ConnectionId,
    queue: mpsc::UnboundedSender<Queued>,
    budget: Budget,
    reserve: Budget,
}

impl Outbox {
    /// Also returns the other end of the queue, for [`send`].
    pub fn new(connection: ConnectionId) -> (Self, mpsc::UnboundedReceiver<Queued>) {
        let (queue, queued) = mpsc::unbounded_channel();
        let budget = Budget::new(MAX_OUTGOING_BYTES);
        (Self { connection, queue, budget, reserve: Budget::new(GUEST_RESERVE) }, queued)
    }

    /// Queues a packet, or returns `None` if there is no room. For a guest, pass the budget that all
    /// guests share, and the packet is charged to that too.
    pub fn push(&self, bytes: Vec<u8>, guests_budget: Option<&Budget>) -> Option<()> {
        let _peer_lease = self.budget.try_lease(bytes.len())?;
        let _guest_lease = match guests_budget {
            Some(common) => Some(lease_for_guest(bytes.len(), common, &self.reserve)?),
            None => None,
        };
        self.queue.send(Queued { bytes, _peer_lease, _guest_lease }).ok()
    }
}

/// Writes queued packets until the outbox is dropped. When there are none it sends heartbeats, so that
/// the peer does not time out.
pub(super) async fn send(
    stream: Stream,
    mut queued: mpsc::UnboundedReceiver<Queued>,
    shared: &Shared,
) -> io::Result<()> {
    let mut stream = BufWriter::with_capacity(WRITE_BUFFER_SIZE, stream);
    within(
        IDLE_TIMEOUT,
        Hello { snapshot: false, port: shared.port }.write(&shared.chain, &mut stream),
    )
    .await?;
    loop {
        let next = match timeout(IDLE_TIMEOUT / 4, queued.recv()).await {
            Ok(None) => return Ok(()),
            next => next.ok().flatten(),
        };
        let bytes = next.as_ref().map_or(&[][..], |packet| &packet.bytes);
        shared.metrics.sent_bytes.inc_by(bytes.len() as u64);
        let write = async {
            framing::write(&mut stream, bytes).await?;
            if queued.is_empty() { stream.flush().await } else { Ok(()) }
        };
        within(MESSAGE_TIMEOUT, write).await?;
    }
}

/// Hands a peer's packets to the driver until the stream fails. A packet is read into memory only once
/// there is room for it.
pub(super) async fn receive(
    mut stream: Stream,
    from: ValidatorId,
    shared: &Shared,
) -> io::Result<()> {
    let budget = Budget::new(MAX_INCOMING_BYTES);
    let reserve = Budget::new(GUEST_RESERVE);
    loop {
        let len = framing::read_len(&mut stream).await?;
        if len == 0 {
            continue;
        }
        shared.metrics.received_bytes.inc_by(len as u64);
        let known = shared.is_known(&from);
        let lease = match known {
            true => timeout(MAX_WAIT_FOR_ROOM, budget.lease(len)).await.ok().flatten(),
            false => lease_for_guest(len, &shared.from_guests, &reserve),
        };
        let Some(lease) = lease else {
            shared.metrics.dropped_packets.inc();
            framing::skip(&mut stream, len).await?;
            continue;
        };
        let packet = Packet { from, to: shared.id, bytes: framing::read(&mut stream, len).await? };
        if known {
            _ = shared.driver.requests.send(Request::Packet(Incoming { packet, lease }));
        } else {
            _ = shared.driver.guests.send(Incoming { packet, lease });
        }
    }
}
