//! A peer that a test speaks for, with no validator behind it.

use std::net::SocketAddr;

use certify::Sequence;
use epoch_compiler::wire::{Frame, Header};
use futures::AsyncWriteExt;
use libp2p::core::muxing::{StreamMuxerBox, StreamMuxerExt, SubstreamBox};
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::core::{Endpoint, upgrade::Version};
use libp2p::{Multiaddr, Transport, identity::Keypair, multiaddr::Protocol, noise, tcp, yamux};

use crate::{cluster::Node, forge};

/// Connects with a new key and opens a stream for packets, or for a `snapshot`. It reads no stream of the node's.
pub async fn connect(node: SocketAddr, chain: &str, snapshot: bool) -> Option<SubstreamBox> {
    // A guest's port is never dialled.
    let hello = [NEGOTIATION, &hex::decode(chain).unwrap(), &[snapshot.into(), 0, 0]].concat();
    open_stream(node, &hello).await
}

/// Connects with a new key, and opens a stream with these bytes.
pub async fn open_stream(node: SocketAddr, opening: &[u8]) -> Option<SubstreamBox> {
    let mut transport = tcp::tokio::Transport::default()
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(&Keypair::generate_ed25519()).unwrap())
        .multiplex(yamux::Config::default())
        .boxed();
    let address = Multiaddr::from(node.ip()).with(Protocol::Tcp(node.port()));
    let dial = transport
        .dial(address, DialOpts { role: Endpoint::Dialer, port_use: PortUse::New })
        .ok()?;
    let (_, mut muxer): (_, StreamMuxerBox) = dial.await.ok()?;
    let mut stream = std::future::poll_fn(|cx| muxer.poll_outbound_unpin(cx)).await.ok()?;
    tokio::spawn(async move {
        let mut unread = Vec::new();
        while let Ok(mut stream) = std::future::poll_fn(|cx| muxer.poll_inbound_unpin(cx)).await {
            _ = stream.write_all(NEGOTIATION).await;
            unread.push(stream);
        }
    });
    stream.write_all(opening).await.ok()?;
    Some(stream)
}

/// What either side says in multistream-select.
const NEGOTIATION: &[u8] = b"\x13/multistream/1.0.0\n\x0c/pos/link/1\n";

pub async fn send(stream: &mut SubstreamBox, packet: &[u8]) -> Option<()> {
    stream.write_all(&(packet.len() as u32).to_be_bytes()).await.ok()?;
    stream.write_all(packet).await.ok()?;
    stream.flush().await.ok()
}

/// Sends one frame as a new guest, which stays connected until the result is dropped.
#[must_use]
pub fn tell(node: &Node, frame: Frame) -> impl Sized + use<> {
    let (chain, runtime) = (forge::genesis(node).id().unwrap(), runtime());
    let packet = Header::new(&chain, Sequence(0)).with(&[frame]);
    let stream = runtime.block_on(async {
        let mut stream = connect(node.listens(), &chain.0.to_string(), false).await.unwrap();
        send(&mut stream, &packet).await.unwrap();
        stream
    });
    (stream, runtime)
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}
