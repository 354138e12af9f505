//! The bytes on a stream between two nodes.
//!
//! Whoever opens a stream first sends a [`Hello`]. Then come messages, each after its length in four
//! big-endian bytes. On a stream for packets the opener sends them, and an empty message is a heartbeat.
//! On a stream for a snapshot the other side sends the pieces.

use std::{io, time::Duration};

use epoch_compiler::{ChainId, Packet};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// A peer that sends or reads nothing for this long is disconnected.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(8);
/// A peer that takes this long to send or read one message is disconnected.
pub(super) const MESSAGE_TIMEOUT: Duration = IDLE_TIMEOUT.saturating_mul(3);

/// The start of a stream: the chain's id, a byte for the purpose (0 for packets, 1 for a snapshot), and
/// a port in two big-endian bytes.
pub(super) struct Hello {
    pub snapshot: bool,
    /// The port that the opener listens on. Its IP address is taken from the connection.
    pub port: u16,
}

impl Hello {
    pub async fn write(
        &self,
        chain: &ChainId,
        stream: &mut (impl AsyncWrite + Unpin),
    ) -> io::Result<()> {
        stream
            .write_all(
                &[&chain.0.0[..], &[self.snapshot.into()], &self.port.to_be_bytes()].concat(),
            )
            .await?;
        stream.flush().await
    }

    pub async fn read(chain: &ChainId, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut bytes = [0; 35];
        within(IDLE_TIMEOUT, stream.read_exact(&mut bytes)).await?;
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

pub(super) async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &[u8],
) -> io::Result<()> {
    stream.write_all(&(message.len() as u32).to_be_bytes()).await?;
    stream.write_all(message).await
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

/// Discards a message without holding it in memory.
pub(super) async fn skip(stream: &mut (impl AsyncRead + Unpin), len: usize) -> io::Result<()> {
    within(MESSAGE_TIMEOUT, futures::io::copy(stream.take(len as u64), &mut futures::io::sink()))
        .await
        .map(drop)
}

pub(super) async fn within<T>(
    time: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(time, work).await?
}
