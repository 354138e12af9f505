//! The bytes on a libp2p stream between two nodes, and the time that a peer has for them.
//!
//! Whoever opens a stream first sends a [`Hello`]. Then come messages, each after its length in four
//! big-endian bytes. On a stream for a snapshot the other side sends the pieces. On a stream for packets,
//! which only the first release needs, the opener sends them, and an empty message is a heartbeat.

use std::{io, time::Duration};

use epoch_compiler::{ChainId, Packet};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// A peer that sends or reads nothing for this long is disconnected.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(8);
/// A peer that takes this long to send or read one message is disconnected.
pub(super) const MESSAGE_TIMEOUT: Duration = IDLE_TIMEOUT.saturating_mul(3);
/// A node that has had nothing to send for this long sends a heartbeat.
pub(super) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);

/// The start of a stream or a link: the chain's id, a byte for the purpose (0 for packets, 1 for a snapshot), and
/// a port in two big-endian bytes.
pub(super) struct Hello {
    pub snapshot: bool,
    /// The port that the opener listens on. Its IP address is taken from the connection.
    pub port: u16,
}

impl Hello {
    pub const SIZE: usize = 35;

    pub async fn write(
        &self,
        chain: &ChainId,
        stream: &mut (impl AsyncWrite + Unpin),
    ) -> io::Result<()> {
        stream.write_all(&self.encode(chain)).await?;
        stream.flush().await
    }

    pub async fn read(chain: &ChainId, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut bytes = [0; Self::SIZE];
        within(IDLE_TIMEOUT, stream.read_exact(&mut bytes)).await?;
        Self::decode(chain, bytes)
    }

    pub fn encode(&self, chain: &ChainId) -> Vec<u8> {
        [&chain.0.0[..], &[self.snapshot.into()], &self.port.to_be_bytes()].concat()
    }

    pub fn decode(chain: &ChainId, bytes: [u8; Self::SIZE]) -> io::Result<Self> {
        match bytes {
            [theirs @ .., _, _, _] if theirs != chain.0.0 => {
                Err(io::Error::other("it has another genesis"))
            }
            [.., purpose @ (0 | 1), high, low] => {
                Ok(Self { snapshot: purpose == 1, port: u16::from_be_bytes([high, low]) })
            }
            _ => Err(io::Error::other("its stream has an unknown purpose")),
        }
    }
}

/// Writes these parts as one message.
pub(super) async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    parts: &[&[u8]],
) -> io::Result<()> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    stream.write_all(&(len as u32).to_be_bytes()).await?;
    for part in parts {
        stream.write_all(part).await?;
    }
    Ok(())
}

/// Reads the length of the next message, so that the caller can find room for it before reading it.
pub(super) async fn read_len(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<usize> {
    let mut len = [0; 4];
    within(IDLE_TIMEOUT, stream.read_exact(&mut len)).await?;
    match u32::from_be_bytes(len) as usize {
        len @ ..=Packet::MAX_SIZE => Ok(len),
        len => Err(io::Error::other(format!("it sends a message of {len} bytes"))),
    }
}

pub(super) async fn read(stream: &mut (impl AsyncRead + Unpin), len: usize) -> io::Result<Vec<u8>> {
    let mut message = vec![0; len];
    within(MESSAGE_TIMEOUT, stream.read_exact(&mut message)).await.map(|()| message)
}

pub(super) async fn within<T>(
    time: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(time, work).await?
}
