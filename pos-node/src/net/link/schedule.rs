//! The order in which a link sends its packets.
//!
//! Packets go in the order in which they were queued, except that votes and the like go ahead of any backlog. Being
//! small is not enough for that. A proposal names batches, and a peer that got it before them would ask for them, and
//! get them twice. A segment is of no use before the segments that precede it.

use std::{collections::VecDeque, io};

use certify::ValidatorId;
use epoch_compiler::{Packet, wire};
use tokio::time::Instant;

use super::Frame;
use crate::net::outbox::{Message, Queued};

/// No larger packet goes ahead of others.
const MAX_URGENT_SIZE: usize = 16 << 10;

/// A frame, and the bytes that follow it.
pub(super) struct Piece<'a> {
    pub frame: Frame,
    pub bytes: [&'a [u8]; 2],
}

#[derive(Default)]
pub(super) struct Schedule {
    urgent: VecDeque<Queued>,
    backlog: VecDeque<Queued>,
    /// Set while the first packet of the backlog is going out in parts.
    open: Option<Open>,
}

struct Open {
    sent: usize,
    since: Instant,
}

impl Schedule {
    pub fn is_empty(&self) -> bool {
        self.urgent.is_empty() && self.backlog.is_empty()
    }

    /// When the packet that is partly sent was begun.
    pub fn open_since(&self) -> Option<Instant> {
        self.open.as_ref().map(|open| open.since)
    }

    pub fn push(&mut self, packet: Queued) {
        // A packet that is alone passes nothing, so it need not be decoded.
        if packet.message.len() <= MAX_URGENT_SIZE
            && (self.is_empty() || may_go_ahead(&packet.message))
        {
            self.urgent.push_back(packet);
        } else {
            self.backlog.push_back(packet);
        }
    }

    /// Passes on about `size / 2` bytes of the urgent packets, and then at most `size` bytes of the backlog.
    pub fn round(
        &mut self,
        size: usize,
        mut write: impl FnMut(Piece<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut written = 0;
        while written < size / 2
            && let Some(Queued { message, .. }) = &self.urgent.pop_front()
        {
            write(Piece { frame: Frame::Packet(message.len()), bytes: message.parts() })?;
            written += Frame::SIZE + message.len();
        }

        let mut left = size;
        while left > 0
            && let Some(Queued { message, .. }) = self.backlog.front()
        {
            let len = message.len();
            if self.open.is_none() && len <= left {
                write(Piece { frame: Frame::Packet(len), bytes: message.parts() })?;
                left = left.saturating_sub(Frame::SIZE + len);
                self.backlog.pop_front();
                continue;
            }
            if self.open.is_none() {
                write(Piece { frame: Frame::Open(len), bytes: [&[], &[]] })?;
            }
            let open = self.open.get_or_insert_with(|| Open { sent: 0, since: Instant::now() });
            let part = left.min(len - open.sent);
            write(Piece { frame: Frame::Part(part), bytes: slice(message, open.sent, part) })?;
            left -= part;
            open.sent += part;
            if open.sent == len {
                self.open = None;
                self.backlog.pop_front();
            }
        }
        Ok(())
    }
}

/// The `len` bytes of a message from `start` on.
fn slice(message: &Message, start: usize, len: usize) -> [&[u8]; 2] {
    let ([head, payload], end) = (message.parts(), start + len);
    [
        &head[start.min(head.len())..end.min(head.len())],
        &payload[start.saturating_sub(head.len())..end.saturating_sub(head.len())],
    ]
}

/// Whether nothing in this packet depends on the batches or segments that were queued before it.
fn may_go_ahead(message: &Message) -> bool {
    use wire::Frame::*;
    let nobody = ValidatorId([0; 32]);
    let packet = Packet { from: nobody, to: nobody, bytes: message.parts().concat() };
    let Some((_, mut frames)) = packet.read() else { return false };
    frames.all(|frame| match frame {
        Message { envelope, .. } => envelope.batches.is_empty(),
        Vote(_) | Confirm(_) | Certified(_) | Ack(..) | Notice(_) | Noted(_) => true,
        Fetch(_) | Want(_) | Request(_) | Probe | Trails(_) | AskStanding | Standing(_) => true,
        _ => false,
    })
}
