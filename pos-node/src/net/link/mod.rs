//! The link between two nodes: packets in frames, directly on a TLS session.
//!
//! Each side first sends a [`Hello`]. Then come [`Frame`]s. A large packet is cut into parts, so that small packets can
//! pass between them, and [`schedule`] decides which do. libp2p's own streams, for discovery and snapshots, share the
//! session through a [`tunnel`].
//!
//! There are no windows or acknowledgements. The receiver reads whatever comes, and TCP slows the sender down if it
//! cannot. One task runs a link, so a packet costs one wake-up and one system call on each side.

mod receive;
mod schedule;
mod send;
pub(super) mod tunnel;

use std::io;

use certify::ValidatorId;
use epoch_compiler::Packet;
use libp2p::swarm::ConnectionId;

use super::framing::Hello;
use super::outbox::Queue;
use super::switchboard::Command;
use super::{Shared, tls::Session};

/// The most that is read from a socket or written to it at once, for a heavy peer and for the lightest.
const MAX_TRANSFER_SIZE: usize = 256 << 10;
const MIN_TRANSFER_SIZE: usize = 16 << 10;
/// The socket takes no more while it holds this much that it has not sent, so the backlog stays where small packets can
/// pass it. Bytes that are sent and not yet acknowledged do not count, so this does not slow a distant link.
#[cfg(target_os = "linux")]
pub(super) const MAX_UNSENT_IN_SOCKET: u32 = 256 << 10;

/// The start of a frame: a byte for its kind, and a length in four big-endian bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Frame {
    /// A whole packet of this length follows. An empty one is a heartbeat.
    Packet(usize),
    /// A packet of this length will come in parts, and nothing follows. Only one such packet is open at a time.
    Open(usize),
    /// This many more bytes of the open packet follow.
    Part(usize),
    /// This many bytes of the tunnel follow.
    Tunnel(usize),
}

impl Frame {
    pub const SIZE: usize = 5;

    pub fn encode(self) -> [u8; Self::SIZE] {
        let (kind, len) = match self {
            Self::Packet(len) => (0, len),
            Self::Open(len) => (1, len),
            Self::Part(len) => (2, len),
            Self::Tunnel(len) => (3, len),
        };
        let [a, b, c, d] = (len as u32).to_be_bytes();
        [kind, a, b, c, d]
    }

    pub fn decode([kind, len @ ..]: [u8; Self::SIZE]) -> io::Result<Self> {
        match (kind, u32::from_be_bytes(len) as usize) {
            (0, len @ 0..=Packet::MAX_SIZE) => Ok(Self::Packet(len)),
            (1, len @ 1..=Packet::MAX_SIZE) => Ok(Self::Open(len)),
            (2, len @ 1..=Packet::MAX_SIZE) => Ok(Self::Part(len)),
            (3, len @ 1..=tunnel::MAX_CHUNK_SIZE) => Ok(Self::Tunnel(len)),
            (_, len) => {
                Err(io::Error::other(format!("it sends a frame of kind {kind} and {len} bytes")))
            }
        }
    }
}

/// A link on which nothing has been said yet.
pub(super) struct Link {
    pub session: Session,
    pub tunnel: tunnel::LinkEnd,
}

impl Link {
    /// Carries packets both ways, until the link fails or its connection is closed.
    pub async fn run(
        self,
        queue: Queue,
        connection_id: ConnectionId,
        shared: &Shared,
    ) -> io::Result<()> {
        let Self { session: Session { peer, mut reader, mut writer }, tunnel } = self;
        let send = async {
            let hello = Hello { snapshot: false, port: shared.port };
            writer.encrypt([&hello.encode(&shared.chain)])?;
            send::send(writer, queue, tunnel.outgoing, peer, shared).await
        };
        let receive = async {
            let mut hello = [0; Hello::SIZE];
            reader.read_exact(&mut hello).await?;
            let Hello { snapshot: false, port } = Hello::decode(&shared.chain, hello)? else {
                return Err(io::Error::other("its link is not for packets"));
            };
            _ = shared.commands.send(Command::Greeted { connection_id, port });
            receive::receive(reader, tunnel.incoming, peer, shared).await
        };
        tokio::select! {
            ended = send => ended,
            ended = receive => ended,
        }
    }
}

/// How much is read from this peer's socket, or encrypted for it, at once. The buffers thus follow its weight.
fn transfer_size(peer: &ValidatorId, shared: &Shared) -> usize {
    (shared.max_unread(peer) / 4).clamp(MIN_TRANSFER_SIZE, MAX_TRANSFER_SIZE)
}
