//! Connections with nodes of the first release, which know no TLS.
//!
//! Such a connection is libp2p's usual one, with Noise and Yamux. Each side opens a stream and sends its packets on
//! that, in the order in which they were queued.

use std::io;

use certify::ValidatorId;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, io::BufWriter};
use libp2p::core::Endpoint;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::{PeerId, Stream, noise};
use tokio::time::timeout;

use super::framing::{self, HEARTBEAT_INTERVAL, Hello, IDLE_TIMEOUT, MESSAGE_TIMEOUT, within};
use super::{Shared, intake::Intake, outbox::Queue, transport::negotiate};

pub(super) const PROTOCOL: &str = "/noise";
const MULTIPLEXER: &str = "/yamux/1.0.0";
/// The size of one of the multiplexer's frames. Small packets are written together up to this size.
const BUFFER_SIZE: usize = 16 << 10;

/// Runs the handshake on a socket whose two sides have agreed on Noise. The result is ready for Yamux.
pub(super) async fn handshake<S: AsyncRead + AsyncWrite + Send + Unpin + 'static>(
    socket: S,
    noise: noise::Config,
    role: Endpoint,
) -> io::Result<(PeerId, noise::Output<S>)> {
    let upgrade = match role {
        Endpoint::Dialer => noise.upgrade_outbound(socket, PROTOCOL),
        Endpoint::Listener => noise.upgrade_inbound(socket, PROTOCOL),
    };
    let (peer, mut socket) = upgrade.await.map_err(io::Error::other)?;
    negotiate(&mut socket, &[MULTIPLEXER], role).await?;
    Ok((peer, socket))
}

/// Writes queued packets until the outbox is dropped. When there are none it sends heartbeats, so that the peer does
/// not time out.
pub(super) async fn send(stream: Stream, mut queue: Queue, shared: &Shared) -> io::Result<()> {
    let mut stream = BufWriter::with_capacity(BUFFER_SIZE, stream);
    let hello = Hello { snapshot: false, port: shared.port };
    within(IDLE_TIMEOUT, hello.write(&shared.chain, &mut stream)).await?;
    loop {
        let next = match timeout(HEARTBEAT_INTERVAL, queue.recv()).await {
            Ok(None) => return Ok(()),
            next => next.ok().flatten(),
        };
        let [head, payload] = next.as_ref().map(|it| it.message.parts()).unwrap_or_default();
        shared.metrics.sent_bytes.inc_by((head.len() + payload.len()) as u64);
        let write = async {
            framing::write(&mut stream, &[head, payload]).await?;
            if queue.is_empty() { stream.flush().await } else { Ok(()) }
        };
        within(MESSAGE_TIMEOUT, write).await?;
    }
}

/// Hands a peer's packets to the driver until the stream fails.
pub(super) async fn receive(
    mut stream: Stream,
    from: ValidatorId,
    shared: &Shared,
) -> io::Result<()> {
    let (intake, mut buffer) = (Intake::new(from, shared), vec![0; BUFFER_SIZE]);
    loop {
        let len = framing::read_len(&mut stream).await?;
        if len == 0 {
            continue;
        }
        let mut packet = intake.begin(len).await;
        let read = async {
            while packet.missing() > 0 {
                let next = &mut buffer[..packet.missing().min(BUFFER_SIZE)];
                packet.during(stream.read_exact(next)).await?;
                packet.extend(next);
            }
            Ok(())
        };
        within(MESSAGE_TIMEOUT, read).await?;
        intake.finish(packet);
    }
}
