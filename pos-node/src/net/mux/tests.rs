use std::future::poll_fn;

use futures::{AsyncReadExt, FutureExt};
use libp2p::core::muxing::StreamMuxerExt;
use parking_lot::Mutex;

use super::meter::{FRAME_OVERHEAD, MAX_FRAME_SIZE};
use super::*;

const LIMIT: usize = 100 << 10;
const WINDOW: usize = yamux::DEFAULT_CREDIT as usize;

/// A socket whose peer has sent these bytes already, and reads nothing.
#[derive(Clone, Default)]
struct Script(Arc<Mutex<VecDeque<u8>>>);

impl Script {
    /// Adds a frame of data.
    fn send(&self, stream: u32, opens: bool, len: usize) {
        let header = [[0, 0, 0, opens.into()], stream.to_be_bytes(), (len as u32).to_be_bytes()];
        self.0.lock().extend(header.concat().into_iter().chain(vec![7; len]));
    }

    fn left(&self) -> usize {
        self.0.lock().len()
    }

    fn muxer(&self) -> Muxer<Self> {
        Muxer::new(self.clone(), Endpoint::Listener, || LIMIT)
    }
}

impl AsyncRead for Script {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        // Short reads split the headers.
        let len = buffer.len().min(7);
        match io::Read::read(&mut *self.0.lock(), &mut buffer[..len]) {
            Ok(0) => Poll::Pending,
            read => Poll::Ready(read),
        }
    }
}

impl AsyncWrite for Script {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, _: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Pending
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Pending
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Pending
    }
}

/// Lets the connection read all that it will. Returns whether it is still open.
fn run(muxer: &mut Muxer<Script>) -> bool {
    poll_fn(|cx| muxer.poll_unpin(cx)).now_or_never().is_none()
}

fn read_buffered(stream: &mut Substream) -> usize {
    let mut buffer = vec![0; WINDOW];
    stream.read(&mut buffer).now_or_never().map_or(0, Result::unwrap)
}

#[test]
fn unread_frames_stop_at_the_limit_however_many_streams_and_frames_they_are_spread_over() {
    for (len, frames_per_stream) in [(16 << 10, 16), (1, 1000)] {
        let script = Script::default();
        for frame in 0..frames_per_stream {
            (0..MAX_STREAMS as u32).for_each(|stream| script.send(2 * stream + 1, frame == 0, len));
        }
        let (mut muxer, mut left) = (script.muxer(), MAX_STREAMS * frames_per_stream);
        while left > 0 {
            assert!(run(&mut muxer));
            let buffered = muxer.inbound.iter_mut().map(read_buffered).sum::<usize>() / len;
            assert_eq!(buffered, left.min(LIMIT.div_ceil(len + FRAME_OVERHEAD)));
            left -= buffered;
        }
    }
}

#[test]
fn a_dropped_stream_frees_its_room_and_its_later_frames_are_discarded() {
    let script = Script::default();
    (0..100).for_each(|frame| script.send(1, frame == 0, 16 << 10));
    script.send(3, true, 5);
    let mut muxer = script.muxer();
    assert!(run(&mut muxer) && script.left() > 0);
    muxer.inbound.clear();
    assert!(run(&mut muxer) && script.left() == 0);
    assert_eq!(read_buffered(&mut muxer.inbound[0]), 5);
}

#[test]
fn an_oversized_frame_ends_the_connection() {
    for (len, stays_open) in [(MAX_FRAME_SIZE, true), (MAX_FRAME_SIZE + 1, false)] {
        let script = Script::default();
        script.send(1, true, len);
        assert_eq!(run(&mut script.muxer()), stays_open);
    }
}

#[test]
fn streams_past_the_limit_are_not_opened() {
    let script = Script::default();
    (0..100).for_each(|stream| script.send(2 * stream + 1, true, 1));
    let mut muxer = script.muxer();
    run(&mut muxer);
    assert_eq!(muxer.inbound.len(), MAX_STREAMS);
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_reads_nothing_cannot_keep_a_connection_from_closing() {
    let closing = Script::default().muxer().close();
    assert!(tokio::time::timeout(2 * CLOSE_TIMEOUT, closing).await.is_ok());
}
