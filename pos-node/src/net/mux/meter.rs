//! Counts the memory of the frames that Yamux has received on one connection and no stream has read.
//!
//! Yamux does not tell that, so a [`MeteredSocket`] reads the header of each frame on its way in. It holds the next
//! frame back while the count is over the limit, and TCP then slows the peer down.

use std::collections::{BTreeMap, VecDeque};
use std::task::{Context, Poll, Waker, ready};
use std::{io, pin::Pin, sync::Arc};

use futures::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;

/// A frame's header is a version, a type, two bytes of flags, and four bytes each for the stream and the length.
const HEADER_SIZE: usize = 12;
/// Only frames of this type have a body.
const DATA: u8 = 0;
/// The flag of a frame that opens its stream.
const SYN: u8 = 1;
/// A frame is let in whole, so the count may pass the limit by this much. Nodes send frames of at most 16 KiB.
pub(super) const MAX_FRAME_SIZE: usize = 32 << 10;
/// What Yamux and the allocator spend on a buffered frame besides its bytes, rounded up.
pub(super) const FRAME_OVERHEAD: usize = 128;
/// The limit is never below this.
pub(super) const MIN_LIMIT: usize = 64 << 10;

/// Clones share the same count.
#[derive(Clone)]
pub(super) struct Meter {
    unread: Arc<Mutex<Unread>>,
    limit: Arc<dyn Fn() -> usize + Send + Sync>,
}

#[derive(Default)]
struct Unread {
    /// For each open stream, how many bytes of each of its frames are unread, oldest first.
    streams: BTreeMap<u32, VecDeque<usize>>,
    /// The memory that those frames take.
    memory: usize,
    /// The stream and the length of the last frame that opened a stream. It counts once Yamux has accepted the stream.
    opening: Option<(u32, usize)>,
    /// Wakes the connection, if it is held back.
    waker: Option<Waker>,
}

impl Meter {
    pub fn new(limit: Arc<dyn Fn() -> usize + Send + Sync>) -> Self {
        Self { unread: Arc::default(), limit }
    }

    pub fn open(&self, stream: u32) {
        let mut unread = self.unread.lock();
        unread.streams.insert(stream, VecDeque::new());
        if let Some((_, len)) = unread.opening.take_if(|(opened, _)| *opened == stream) {
            unread.add(stream, len);
        }
    }

    pub fn note_read(&self, stream: u32, len: usize) {
        let mut unread = self.unread.lock();
        let Some(frames) = unread.streams.get_mut(&stream) else { return };
        let (mut left, mut freed) = (len, 0);
        while left > 0
            && let Some(frame) = frames.front_mut()
        {
            let taken = left.min(*frame);
            *frame -= taken;
            left -= taken;
            freed += taken;
            if *frame == 0 {
                frames.pop_front();
                freed += FRAME_OVERHEAD;
            }
        }
        unread.release(freed);
    }

    /// Forgets a stream, and returns whether it had unread frames. Later frames for it are discarded.
    pub fn close(&self, stream: u32) -> bool {
        let mut unread = self.unread.lock();
        let frames = unread.streams.remove(&stream).unwrap_or_default();
        unread.release(frames.iter().map(|len| len + FRAME_OVERHEAD).sum());
        !frames.is_empty()
    }

    fn poll_room(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut unread = self.unread.lock();
        if unread.memory < MIN_LIMIT || unread.memory < (self.limit)() {
            return Poll::Ready(());
        }
        unread.waker = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Counts a frame of data. Returns false if its stream is not open.
    fn admit(&self, stream: u32, len: usize, opens: bool) -> bool {
        let mut unread = self.unread.lock();
        if opens {
            unread.opening = Some((stream, len));
            return true;
        }
        unread.add(stream, len)
    }
}

impl Unread {
    /// Returns false if the stream is not open.
    fn add(&mut self, stream: u32, len: usize) -> bool {
        let Some(frames) = self.streams.get_mut(&stream) else { return false };
        // Yamux does not keep an empty frame.
        if len > 0 {
            frames.push_back(len);
            self.memory += len + FRAME_OVERHEAD;
        }
        true
    }

    fn release(&mut self, memory: usize) {
        self.memory -= memory;
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}

/// The socket as Yamux sees it.
pub(super) struct MeteredSocket<C> {
    socket: C,
    meter: Meter,
    header: [u8; HEADER_SIZE],
    stage: Stage,
}

/// How far the current frame has come.
#[derive(Clone, Copy)]
enum Stage {
    ReadingHeader { filled: usize },
    PassingHeader { passed: usize, body: usize },
    PassingBody { left: usize },
    SkippingBody { left: usize },
}

impl<C> MeteredSocket<C> {
    pub fn new(socket: C, meter: Meter) -> Self {
        Self { socket, meter, header: [0; HEADER_SIZE], stage: Stage::ReadingHeader { filled: 0 } }
    }

    /// Decides what to do with the frame whose header has just been read.
    fn inspect_header(&self) -> io::Result<Stage> {
        let [_, kind, _, flags, s0, s1, s2, s3, len @ ..] = self.header;
        if kind != DATA {
            return Ok(Stage::PassingHeader { passed: 0, body: 0 });
        }
        let (stream, len) =
            (u32::from_be_bytes([s0, s1, s2, s3]), u32::from_be_bytes(len) as usize);
        if len > MAX_FRAME_SIZE {
            return Err(io::Error::other(format!("it sends a frame of {len} bytes")));
        }
        if self.meter.admit(stream, len, flags & SYN != 0) {
            Ok(Stage::PassingHeader { passed: 0, body: len })
        } else {
            Ok(Stage::SkippingBody { left: len })
        }
    }
}

impl<C: AsyncRead + Unpin> AsyncRead for MeteredSocket<C> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        loop {
            let socket = Pin::new(&mut this.socket);
            this.stage = match this.stage {
                Stage::ReadingHeader { filled: HEADER_SIZE } => {
                    ready!(this.meter.poll_room(cx));
                    this.inspect_header()?
                }
                Stage::ReadingHeader { filled } => {
                    match ready!(socket.poll_read(cx, &mut this.header[filled..]))? {
                        0 => return Poll::Ready(Ok(0)),
                        len => Stage::ReadingHeader { filled: filled + len },
                    }
                }
                Stage::PassingHeader { passed: HEADER_SIZE, body } => {
                    Stage::PassingBody { left: body }
                }
                Stage::PassingHeader { passed, body } => {
                    let len = buffer.len().min(HEADER_SIZE - passed);
                    buffer[..len].copy_from_slice(&this.header[passed..passed + len]);
                    this.stage = Stage::PassingHeader { passed: passed + len, body };
                    return Poll::Ready(Ok(len));
                }
                Stage::PassingBody { left: 0 } | Stage::SkippingBody { left: 0 } => {
                    Stage::ReadingHeader { filled: 0 }
                }
                Stage::PassingBody { left } => {
                    let wanted = left.min(buffer.len());
                    let len = ready!(socket.poll_read(cx, &mut buffer[..wanted]))?;
                    this.stage = Stage::PassingBody { left: left - len };
                    return Poll::Ready(Ok(len));
                }
                Stage::SkippingBody { left } => {
                    let mut scratch = [0; 1 << 10];
                    let wanted = left.min(scratch.len());
                    match ready!(socket.poll_read(cx, &mut scratch[..wanted]))? {
                        0 => return Poll::Ready(Ok(0)),
                        len => Stage::SkippingBody { left: left - len },
                    }
                }
            };
        }
    }
}

impl<C: AsyncWrite + Unpin> AsyncWrite for MeteredSocket<C> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_close(cx)
    }
}
