//! The receiving half of a link.

use std::{future::poll_fn, io};

use certify::ValidatorId;
use futures::channel::mpsc::Sender;
use tokio::time::{Instant, timeout_at};

use super::{Frame, transfer_size};
use crate::net::framing::{IDLE_TIMEOUT, MESSAGE_TIMEOUT};
use crate::net::intake::{Arrival, Intake};
use crate::net::{Shared, tls::Reader};

/// Hands a peer's packets to the driver, and the tunnel's bytes to libp2p, until the link fails.
pub(super) async fn receive(
    reader: Reader,
    tunnel: Sender<Vec<u8>>,
    peer: ValidatorId,
    shared: &Shared,
) -> io::Result<()> {
    let intake = Intake::new(peer, shared);
    let mut receiver = Receiver { reader, tunnel, intake, peer, shared, open_until: None };
    loop {
        match receiver.next_frame().await? {
            Frame::Open(len) => receiver.read_in_parts(len).await?,
            frame => receiver.read_whole(frame).await?,
        }
    }
}

struct Receiver<'a> {
    reader: Reader,
    tunnel: Sender<Vec<u8>>,
    intake: Intake<'a>,
    peer: ValidatorId,
    shared: &'a Shared,
    /// When the packet that is coming in parts must be complete, whatever else comes between them.
    open_until: Option<Instant>,
}

impl Receiver<'_> {
    async fn next_frame(&mut self) -> io::Result<Frame> {
        self.reader.max_read_size = transfer_size(&self.peer, self.shared);
        self.wait_until(Instant::now() + IDLE_TIMEOUT);
        let mut bytes = [0; Frame::SIZE];
        self.reader.read_exact(&mut bytes).await?;
        Frame::decode(bytes)
    }

    /// Reads a packet that comes in parts, and the frames between them.
    async fn read_in_parts(&mut self, len: usize) -> io::Result<()> {
        let mut packet = self.intake.begin(len).await;
        self.open_until = Some(Instant::now() + MESSAGE_TIMEOUT);
        while packet.missing() > 0 {
            match packet.during(self.next_frame()).await? {
                Frame::Part(len) if len <= packet.missing() => {
                    self.read_into(&mut packet, len).await?;
                }
                frame => packet.during(self.read_whole(frame)).await?,
            }
        }
        self.open_until = None;
        self.intake.finish(packet);
        Ok(())
    }

    /// Reads what follows a frame that stands by itself.
    async fn read_whole(&mut self, frame: Frame) -> io::Result<()> {
        match frame {
            Frame::Packet(0) => {}
            Frame::Packet(len) => {
                let mut packet = self.intake.begin(len).await;
                self.read_into(&mut packet, len).await?;
                self.intake.finish(packet);
            }
            Frame::Tunnel(len) => {
                let mut chunk = vec![0; len];
                self.reader.read_exact(&mut chunk).await?;
                let room = poll_fn(|cx| self.tunnel.poll_ready(cx));
                timeout_at(self.reader.deadline, room).await?.map_err(io::Error::other)?;
                self.tunnel.start_send(chunk).map_err(io::Error::other)?;
            }
            Frame::Open(_) | Frame::Part(_) => {
                return Err(io::Error::other("the parts of its packets do not fit together"));
            }
        }
        Ok(())
    }

    async fn read_into(&mut self, packet: &mut Arrival, mut len: usize) -> io::Result<()> {
        self.wait_until(Instant::now() + MESSAGE_TIMEOUT);
        while len > 0 {
            packet.during(self.reader.wait()).await?;
            len -= self.reader.take(len, |bytes| packet.extend(bytes))?;
        }
        Ok(())
    }

    fn wait_until(&mut self, deadline: Instant) {
        self.reader.deadline = self.open_until.map_or(deadline, |until| until.min(deadline));
    }
}
