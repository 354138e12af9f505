//! TLS on a TCP socket, with few system calls.
//!
//! rustls does the handshake and the records, and this module moves its bytes. The usual adapters read a socket in
//! pieces of at most one record. A [`Reader`] takes all that has arrived in one call, and a [`Writer`] sends all that
//! has been encrypted in one.

mod config;
#[cfg(test)]
mod tests;

use std::io::{self, BufRead, IoSlice, Write};
use std::{future::poll_fn, task::Poll};
use std::{ops::Range, pin::Pin, sync::Arc};

use certify::ValidatorId;
use parking_lot::Mutex;
use rustls::Connection;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::time::{Instant, Sleep, sleep};

use super::framing::IDLE_TIMEOUT;
pub(super) use config::{Cipher, Config};

/// A reader's buffer starts at this size, and grows while the socket fills it.
const MIN_READ_SIZE: usize = 4 << 10;

/// A connection whose handshake is over.
pub(super) struct Session {
    /// The peer has proved that it holds this id's key.
    pub peer: ValidatorId,
    pub reader: Reader,
    pub writer: Writer,
}

impl Session {
    pub async fn handshake(socket: TcpStream, mut tls: Connection) -> io::Result<Self> {
        // Those who write limit how much they encrypt before they flush.
        tls.set_buffer_limit(None);
        let tls = Arc::new(Mutex::new(tls));
        let (read_half, write_half) = socket.into_split();
        let mut reader = Reader::new(read_half, tls.clone());
        let mut writer = Writer { socket: write_half, tls: tls.clone() };
        writer.flush().await?;
        while tls.lock().is_handshaking() {
            if reader.unread.is_empty() {
                reader.read_socket().await?;
            }
            reader.decrypt()?;
            writer.flush().await?;
        }
        let peer = match tls.lock().peer_certificates() {
            Some([key]) => config::validator_id(key).map_err(io::Error::other)?,
            _ => return Err(io::Error::other("it does not present exactly one key")),
        };
        Ok(Self { peer, reader, writer })
    }
}

pub(super) struct Reader {
    socket: OwnedReadHalf,
    tls: Arc<Mutex<Connection>>,
    buffer: Vec<u8>,
    /// The part of `buffer` that rustls has not been given yet.
    unread: Range<usize>,
    /// The size that `buffer` may grow to.
    pub max_read_size: usize,
    /// After this instant, whatever needs more from the socket fails.
    pub deadline: Instant,
    timer: Pin<Box<Sleep>>,
}

impl Reader {
    fn new(socket: OwnedReadHalf, tls: Arc<Mutex<Connection>>) -> Self {
        let timer = Box::pin(sleep(IDLE_TIMEOUT));
        Self {
            socket,
            tls,
            buffer: vec![0; MIN_READ_SIZE],
            unread: 0..0,
            max_read_size: MIN_READ_SIZE,
            deadline: timer.deadline(),
            timer,
        }
    }

    /// Waits until there is something to [`take`](Self::take). Nothing is lost if the wait is cancelled.
    pub async fn wait(&mut self) -> io::Result<()> {
        while !self.has_plaintext()? {
            if self.unread.is_empty() {
                self.read_socket().await?;
            }
            self.decrypt()?;
        }
        Ok(())
    }

    /// Passes at most `limit` decrypted bytes to `sink`, and returns how many they were.
    pub fn take(&mut self, limit: usize, sink: impl FnOnce(&[u8])) -> io::Result<usize> {
        let mut tls = self.tls.lock();
        let mut plaintext = tls.reader();
        let bytes = plaintext.fill_buf()?;
        let len = bytes.len().min(limit);
        sink(&bytes[..len]);
        plaintext.consume(len);
        Ok(len)
    }

    pub async fn read_exact(&mut self, mut rest: &mut [u8]) -> io::Result<()> {
        while !rest.is_empty() {
            self.wait().await?;
            let len = self.take(rest.len(), |bytes| rest[..bytes.len()].copy_from_slice(bytes))?;
            rest = &mut rest[len..];
        }
        Ok(())
    }

    fn has_plaintext(&self) -> io::Result<bool> {
        match self.tls.lock().reader().fill_buf() {
            Ok([]) => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(_) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Gives rustls about one record.
    fn decrypt(&mut self) -> io::Result<()> {
        let mut tls = self.tls.lock();
        match tls.read_tls(&mut &self.buffer[self.unread.clone()])? {
            // The peer has ended the session.
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            len => self.unread.start += len,
        }
        tls.process_new_packets().map(drop).map_err(io::Error::other)
    }

    /// Refills the buffer, all of which has been decrypted.
    async fn read_socket(&mut self) -> io::Result<()> {
        let was_full = self.unread.end == self.buffer.len();
        self.unread = 0..0;
        let wanted = if was_full { 4 * self.buffer.len() } else { self.buffer.len() };
        let size = wanted.min(self.max_read_size);
        if size != self.buffer.len() {
            self.buffer = vec![0; size];
        }
        if was_full {
            // A peer that always has more must not keep the thread from the other links.
            tokio::task::yield_now().await;
        }
        if self.timer.deadline() != self.deadline {
            self.timer.as_mut().reset(self.deadline);
        }
        let mut buffer = ReadBuf::new(&mut self.buffer);
        poll_fn(|cx| match self.timer.as_mut().poll(cx) {
            Poll::Ready(()) => Poll::Ready(Err(io::ErrorKind::TimedOut.into())),
            Poll::Pending => Pin::new(&mut self.socket).poll_read(cx, &mut buffer),
        })
        .await?;
        self.unread = 0..buffer.filled().len();
        if self.unread.is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }
}

pub(super) struct Writer {
    socket: OwnedWriteHalf,
    tls: Arc<Mutex<Connection>>,
}

impl Writer {
    /// Encrypts these parts as if they were joined. They stay in memory until the next [`flush`](Self::flush).
    pub fn encrypt<const N: usize>(&mut self, parts: [&[u8]; N]) -> io::Result<()> {
        let written = self.tls.lock().writer().write_vectored(&parts.map(IoSlice::new))?;
        if written < parts.iter().map(|part| part.len()).sum() {
            return Err(io::ErrorKind::WriteZero.into());
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        while self.tls.lock().wants_write() {
            self.socket.writable().await?;
            match self.tls.lock().write_tls(&mut Nonblocking(&self.socket)) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

/// The socket as rustls writes to it.
struct Nonblocking<'a>(&'a OwnedWriteHalf);

impl Write for Nonblocking<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn write_vectored(&mut self, records: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.try_write_vectored(records)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
