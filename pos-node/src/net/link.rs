//! Carries packets over one connection, with a stream and a task for each direction.
//!
//! Every queued packet is charged to its stream's budget, and also to its peer's quota or to all guests. One
//! that finds no room is dropped, which is safe because the validator repeats what is not acknowledged.

use std::{io, time::Duration};

use certify::ValidatorId;
use epoch_compiler::Packet;
use futures::{AsyncReadExt, AsyncWriteExt, io::BufWriter};
use libp2p::{Stream, swarm::ConnectionId};
use tokio::{sync::mpsc, time::timeout};

use super::Shared;
use super::framing::{self, Hello, IDLE_TIMEOUT, MESSAGE_TIMEOUT, within};
use super::switchboard::Command;
use crate::budget::{Budget, Grant, Lease, Share};
use crate::mailbox::Incoming;

/// The bytes that may be queued to go out on one stream. The heaviest members have this much room of their own.
pub(super) const MAX_OUTGOING_BYTES: usize = 16 << 20;
/// The bytes from one stream that may be queued for the driver. The heaviest members have this much room of
/// their own.
pub(super) const MAX_INCOMING_BYTES: usize = Packet::MAX_SIZE + (2 << 20);
/// How long a known peer's packet waits for room before it is dropped. A guest's does not wait. The
/// wait is short because the peer's later packets wait behind it.
const MAX_WAIT_FOR_ROOM: Duration = Duration::from_secs(1);
/// Small packets are written together, up to the size of one of the multiplexer's frames.
const WRITE_BUFFER_SIZE: usize = 16 << 10;
/// The bytes that all guests together may have queued, in each direction.
pub(super) const MAX_GUESTS_QUEUED_BYTES: usize = 24 << 20;
/// Each guest has this much room of its own in each direction, so that other guests cannot silence it
/// by using up the budget that they all share.
pub(super) const GUEST_RESERVE: usize = 256 << 10;

fn lease_guest_reserve(len: usize, reserve: &Budget) -> Option<Lease> {
    reserve.try_lease(len).filter(|_| len <= GUEST_RESERVE)
}

/// A packet that waits to be sent. Its leases end once it has been written.
pub(super) struct Queued {
    bytes: Vec<u8>,
    _grant: Option<Grant>,
    _stream_lease: Lease,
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

    /// Queues a packet for the peer `to`, or returns `None` if there is no room.
    pub fn push(&self, to: ValidatorId, bytes: Vec<u8>, shared: &Shared) -> Option<()> {
        let len = bytes.len();
        let _stream_lease = self.budget.try_lease(len)?;
        let (_grant, _guest_lease) = match shared.share(&to) {
            Some(share) => {
                let (grant, recalled) = shared.to_known.try_grant(to, share, len)?;
                // A packet that is partly written can be dropped only together with its stream.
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
        self.queue.send(Queued { bytes, _grant, _stream_lease, _guest_lease }).ok()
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
        let queued = match shared.share(&from) {
            Some(share) => receive_known(&mut stream, len, (from, share), &budget, shared).await?,
            None => receive_guest(&mut stream, len, from, &reserve, shared).await?,
        };
        if !queued {
            shared.metrics.dropped_packets.inc();
        }
    }
}

/// Reads or skips a known peer's packet of `len` bytes. Returns whether there was room for it.
async fn receive_known(
    stream: &mut Stream,
    len: usize,
    (from, share): (ValidatorId, Share),
    budget: &Budget,
    shared: &Shared,
) -> io::Result<bool> {
    let room =
        async { Some((budget.lease(len).await?, shared.from_known.grant(from, share, len).await)) };
    let Ok(Some((lease, (mut grant, recalled)))) = timeout(MAX_WAIT_FOR_ROOM, room).await else {
        return framing::skip(stream, len).await.map(|()| false);
    };
    for peer in &recalled {
        shared.metrics.dropped_packets.inc_by(shared.driver.packets.drop_recalled(peer) as u64);
    }
    // This counts what has been read, so that the rest can be skipped if the room is recalled.
    let mut body = stream.take(len as u64);
    let read = tokio::select! {
        bytes = framing::read(&mut body, len) => Some(bytes?),
        () = grant.recalled() => None,
    };
    let Some(bytes) = read else {
        drop((lease, grant));
        let unread = body.limit() as usize;
        return framing::skip(stream, unread).await.map(|()| false);
    };
    grant.mark_arrived();
    let packet = Packet { from, to: shared.id, bytes };
    shared.driver.packets.push(Incoming { packet, lease, backing: grant }, share);
    Ok(true)
}

/// Reads or skips a guest's packet of `len` bytes. Returns whether there was room for it.
async fn receive_guest(
    stream: &mut Stream,
    len: usize,
    from: ValidatorId,
    reserve: &Budget,
    shared: &Shared,
) -> io::Result<bool> {
    let room = shared.from_guests.try_lease(len).map(|lease| (lease, None)).or_else(|| {
        Some((lease_guest_reserve(len, reserve)?, Some(shared.guests_reserves.try_lease(len)?)))
    });
    let Some((lease, backing)) = room else {
        return framing::skip(stream, len).await.map(|()| false);
    };
    let packet = Packet { from, to: shared.id, bytes: framing::read(stream, len).await? };
    _ = shared.driver.guests.send(Incoming { packet, lease, backing });
    Ok(true)
}
