//! The channels between the driver's thread and the rest of the node.
//!
//! The clients put [`Submission`]s and [`Request`]s into a [`Mailbox`], and the driver takes them from
//! its [`Inbox`] and publishes a [`Status`] in return. Both sides depend on this module, so the
//! senders need not know the driver. Packets wait apart from the requests: those of known peers in
//! [`PacketQueues`], and those of guests in a channel of their own.

mod packets;

use std::any::Any;

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, unbounded};
use epoch_compiler::{Packet, Refusal};
use log_core::{Digest, Position};
use tokio::sync::{oneshot, watch};

use crate::{budget::Lease, status::Status};
pub(crate) use packets::PacketQueues;

/// Work for the driver.
pub(crate) enum Request {
    ReadState(StateReader),
    /// Answered once the published status covers every write so far.
    Barrier(oneshot::Sender<()>),
    Stop,
}

/// A function that the driver calls with the stake function's state. The state's type is erased, so
/// that the network need not be generic over it. What it returns gives the answer, and is called once that state is durable.
pub(crate) type StateReader = Box<dyn FnOnce(&dyn Any) -> Box<dyn FnOnce() + Send> + Send>;

/// A packet that waits for the validator.
pub(crate) struct Incoming<Backing = Option<Lease>> {
    pub packet: Packet,
    /// Charges the packet to its stream, or to all guests, until the validator has handled it.
    pub lease: Lease,
    /// If `lease` is on a stream's budget, this charges the packet to one that outlasts the stream.
    /// Otherwise a peer could get more room by connecting again.
    pub backing: Backing,
}

/// A client's transactions, and where to answer.
pub(crate) struct Submission {
    pub transactions: Vec<Bytes>,
    pub until: Until,
    /// Gets one outcome for each transaction, in their order.
    pub reply: oneshot::Sender<Vec<Outcome>>,
    /// Pays for the transactions' bytes, until the validator has copied them.
    pub bytes_lease: Lease,
    /// Pays for remembering the client, until it is answered.
    pub waiting_lease: Lease,
}

/// How far its transactions must have come before a client is answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Until {
    Durable,
    Final,
}

pub(crate) type Outcome = Result<Accepted, Refusal>;

/// A transaction that the validator has taken.
#[derive(Clone, Copy)]
pub(crate) struct Accepted {
    pub id: Digest,
    /// Its place in the log, if it is final.
    pub position: Option<Position>,
}

/// The ends of the channels that the network and the clients hold. They are unbounded, because whatever is large carries a
/// [`Lease`] that limits how much of it can be queued.
#[derive(Clone)]
pub(crate) struct Mailbox {
    pub submissions: Sender<Submission>,
    pub requests: Sender<Request>,
    pub packets: PacketQueues,
    /// Guests' packets queue apart, so that they cannot delay those of the validators.
    pub guests: Sender<Incoming>,
    /// It holds `None` until the validator has opened.
    pub status: watch::Receiver<Option<Status>>,
}

/// The ends of the channels that the driver holds.
pub(crate) struct Inbox {
    pub submissions: Receiver<Submission>,
    pub requests: Receiver<Request>,
    pub packets: PacketQueues,
    pub guests: Receiver<Incoming>,
    pub status: watch::Sender<Option<Status>>,
}

pub(crate) fn channel() -> (Mailbox, Inbox) {
    let (submission_sender, submission_receiver) = unbounded();
    let (request_sender, request_receiver) = unbounded();
    let (guest_sender, guest_receiver) = unbounded();
    let (status_sender, status_receiver) = watch::channel(None);
    let packets = PacketQueues::new();
    (
        Mailbox {
            submissions: submission_sender,
            requests: request_sender,
            packets: packets.clone(),
            guests: guest_sender,
            status: status_receiver,
        },
        Inbox {
            submissions: submission_receiver,
            requests: request_receiver,
            packets,
            guests: guest_receiver,
            status: status_sender,
        },
    )
}
