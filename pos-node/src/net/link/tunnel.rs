//! A stream of bytes that a link carries between its packets. libp2p runs its multiplexer on it, as on a socket.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures::channel::mpsc::{Receiver, Sender, channel};
use futures::{AsyncRead, AsyncWrite, StreamExt};

/// The most bytes in one frame of the tunnel.
pub(super) const MAX_CHUNK_SIZE: usize = 16 << 10;
/// How many chunks may wait in each direction.
const MAX_CHUNKS: usize = 4;

/// The end that the link's task holds.
pub(in crate::net) struct LinkEnd {
    pub(super) incoming: Sender<Vec<u8>>,
    pub(super) outgoing: Receiver<Vec<u8>>,
}

/// The end that libp2p holds.
pub(in crate::net) struct Tunnel {
    incoming: Receiver<Vec<u8>>,
    /// What is left of the last chunk that came in.
    unread: Bytes,
    outgoing: Sender<Vec<u8>>,
    _owned: Option<Box<dyn Send>>,
}

pub(in crate::net) fn open() -> (Tunnel, LinkEnd) {
    // A channel holds one more than it is asked to, for its sender.
    let (to_libp2p, from_link) = channel(MAX_CHUNKS - 1);
    let (to_link, from_libp2p) = channel(MAX_CHUNKS - 1);
    (
        Tunnel { incoming: from_link, unread: Bytes::new(), outgoing: to_link, _owned: None },
        LinkEnd { incoming: to_libp2p, outgoing: from_libp2p },
    )
}

impl Tunnel {
    /// Makes `value` live as long as libp2p keeps the connection.
    pub fn owning(self, value: impl Send + 'static) -> Self {
        Self { _owned: Some(Box::new(value)), ..self }
    }
}

impl AsyncRead for Tunnel {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        // No chunk is empty, so nothing is read only once the link has ended.
        if self.unread.is_empty() {
            self.unread = ready!(self.incoming.poll_next_unpin(cx)).unwrap_or_default().into();
        }
        let len = buffer.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buffer[..len]);
        Poll::Ready(Ok(len))
    }
}

impl AsyncWrite for Tunnel {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let len = bytes.len().min(MAX_CHUNK_SIZE);
        if len > 0 {
            ready!(self.outgoing.poll_ready(cx))
                .and_then(|()| self.outgoing.start_send(bytes[..len].to_vec()))
                .map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.outgoing.close_channel();
        Poll::Ready(Ok(()))
    }
}
