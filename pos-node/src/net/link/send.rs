//! The sending half of a link.

use std::io;

use certify::ValidatorId;
use futures::{StreamExt, channel::mpsc::Receiver};
use tokio::time::{Instant, sleep, timeout_at};

use super::schedule::{Piece, Schedule};
use super::{Frame, transfer_size};
use crate::net::framing::{HEARTBEAT_INTERVAL, MESSAGE_TIMEOUT};
use crate::net::{Shared, outbox::Queue, tls::Writer};

/// Writes queued packets and the tunnel's bytes, until the outbox or the tunnel is dropped. When there are none it sends
/// heartbeats, so that the peer does not time out.
///
/// It works in rounds, each of which ends in one write to the socket. A round takes a limited amount from the tunnel and
/// from each kind of packet, so none can starve the others.
pub(super) async fn send(
    mut writer: Writer,
    mut queue: Queue,
    mut tunnel: Receiver<Vec<u8>>,
    peer: ValidatorId,
    shared: &Shared,
) -> io::Result<()> {
    let mut schedule = Schedule::default();
    let heartbeat = sleep(HEARTBEAT_INTERVAL);
    tokio::pin!(heartbeat);
    loop {
        let now = Instant::now();
        timeout_at(schedule.open_since().unwrap_or(now) + MESSAGE_TIMEOUT, writer.flush())
            .await??;
        let mut chunk = None;
        if schedule.is_empty() {
            heartbeat.as_mut().reset(now + HEARTBEAT_INTERVAL);
            tokio::select! {
                biased;
                packet = queue.recv() => match packet {
                    Some(packet) => schedule.push(packet),
                    None => return Ok(()),
                },
                next = tunnel.next() => match next {
                    Some(next) => chunk = Some(next),
                    None => return Ok(()),
                },
                () = &mut heartbeat => writer.encrypt([&Frame::Packet(0).encode()])?,
            }
        } else {
            // A long backlog must not keep the thread from the other links.
            tokio::task::yield_now().await;
        }
        while let Ok(packet) = queue.try_recv() {
            schedule.push(packet);
        }

        let size = transfer_size(&peer, shared);
        let mut tunnelled = 0;
        while tunnelled < size / 2
            && let Some(chunk) = chunk.take().or_else(|| tunnel.try_recv().ok())
        {
            writer.encrypt([&Frame::Tunnel(chunk.len()).encode(), &chunk])?;
            tunnelled += chunk.len();
        }
        schedule.round(size, |Piece { frame, bytes: [head, payload] }| {
            shared.metrics.sent_bytes.inc_by((head.len() + payload.len()) as u64);
            writer.encrypt([&frame.encode(), head, payload])
        })?;
    }
}
