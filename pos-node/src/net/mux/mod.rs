//! Yamux as libp2p's multiplexer, with a limit on what a connection buffers.
//!
//! libp2p's own adapter lets the receive windows of one connection grow to 1 GiB, and has no setting for that. This one
//! speaks the same protocol, with a smaller window. No window bounds memory well, though: each stream starts with 256
//! KiB whoever the peer is, and a peer can fill that with frames of one byte, which take many times their size. So the
//! [`meter`] also counts what has arrived and not been read, and stops reading the socket at the peer's limit. A peer
//! whose streams are read promptly never reaches the limit, and has the whole window however light it is.

mod meter;
#[cfg(test)]
mod tests;

use std::task::{Context, Poll, Waker, ready};
use std::{collections::VecDeque, io, pin::Pin, sync::Arc, time::Duration};

use futures::{AsyncRead, AsyncWrite, StreamExt};
use libp2p::core::Endpoint;
use libp2p::core::muxing::{StreamMuxer, StreamMuxerEvent};
use tokio::time::{Sleep, sleep};
use yamux::{ConnectionError, Mode};

use meter::{Meter, MeteredSocket};

/// Packets and snapshots need four streams, and Kademlia one for each request. A peer that opens more is disconnected.
pub(super) const MAX_STREAMS: usize = 24;
/// How much the windows of a connection's streams may grow in all. That carries 160 MiB/s at a round trip of 100 ms.
pub(super) const MAX_WINDOW: usize = 16 << 20;
/// Yamux closes only once it has written everything, so a peer that reads nothing could keep a closed connection and
/// its buffers for ever.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Muxer<C> {
    connection: yamux::Connection<MeteredSocket<C>>,
    meter: Meter,
    /// The streams that the peer has opened and libp2p has not asked for yet. They count towards [`MAX_STREAMS`].
    inbound: VecDeque<Substream>,
    inbound_waker: Option<Waker>,
    close_timer: Option<Pin<Box<Sleep>>>,
}

impl<C: AsyncRead + AsyncWrite + Unpin> Muxer<C> {
    /// `max_unread` tells how many bytes the connection may now hold that no stream has read.
    pub fn new(
        socket: C,
        role: Endpoint,
        max_unread: impl Fn() -> usize + Send + Sync + 'static,
    ) -> Self {
        let initial_windows = MAX_STREAMS * yamux::DEFAULT_CREDIT as usize;
        let mut config = yamux::Config::default();
        config
            .set_max_num_streams(MAX_STREAMS)
            .set_max_connection_receive_window(Some(initial_windows + MAX_WINDOW));
        let meter = Meter::new(Arc::new(max_unread));
        let socket = MeteredSocket::new(socket, meter.clone());
        let mode = if role.is_dialer() { Mode::Client } else { Mode::Server };
        let connection = yamux::Connection::new(socket, config, mode);
        Self { connection, meter, inbound: VecDeque::new(), inbound_waker: None, close_timer: None }
    }

    /// Yamux does all its reading and writing while it is asked for the next inbound stream.
    fn drive(&mut self, cx: &mut Context<'_>) -> Poll<Result<Substream, ConnectionError>> {
        let opened = ready!(self.connection.poll_next_inbound(cx));
        Poll::Ready(opened.unwrap_or(Err(ConnectionError::Closed)).map(|it| self.adopt(it)))
    }

    fn adopt(&self, stream: yamux::Stream) -> Substream {
        self.meter.open(stream.id().val());
        Substream { stream, meter: self.meter.clone() }
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> StreamMuxer for Muxer<C> {
    type Substream = Substream;
    type Error = ConnectionError;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Substream, ConnectionError>> {
        if let Some(stream) = self.inbound.pop_front() {
            return Poll::Ready(Ok(stream));
        }
        self.inbound_waker = Some(cx.waker().clone());
        self.drive(cx)
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Substream, ConnectionError>> {
        self.connection.poll_new_outbound(cx).map_ok(|stream| self.adopt(stream))
    }

    fn poll_close(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), ConnectionError>> {
        let timer = self.close_timer.get_or_insert_with(|| Box::pin(sleep(CLOSE_TIMEOUT)));
        if timer.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Ok(()));
        }
        self.connection.poll_close(cx)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<StreamMuxerEvent, ConnectionError>> {
        loop {
            let stream = ready!(self.drive(cx))?;
            self.inbound.push_back(stream);
            self.inbound_waker.take().into_iter().for_each(Waker::wake);
        }
    }
}

/// A Yamux stream that tells the meter what is read from it.
pub(super) struct Substream {
    stream: yamux::Stream,
    meter: Meter,
}

impl AsyncRead for Substream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let len = ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.meter.note_read(self.stream.id().val(), len);
        Poll::Ready(Ok(len))
    }
}

impl AsyncWrite for Substream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(cx)
    }
}

impl Drop for Substream {
    fn drop(&mut self) {
        // Yamux keeps a dropped stream's buffer until it can tell the peer, and a peer that reads nothing can put that
        // off. So the buffer is emptied here.
        if self.meter.close(self.stream.id().val()) {
            let cx = &mut Context::from_waker(Waker::noop());
            while let Poll::Ready(Some(Ok(_))) = self.stream.poll_next_unpin(cx) {}
        }
    }
}
