//! A peer that a test speaks for.

use std::future::poll_fn;

use futures::AsyncWriteExt;
use libp2p::core::muxing::{StreamMuxerExt, SubstreamBox};
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::core::{Endpoint, upgrade::Version};
use libp2p::{Transport, noise, tcp, yamux};

use super::*;
use crate::net::link::Frame;

/// What either side of a stream says in multistream-select.
const NEGOTIATION: &[u8] = b"\x13/multistream/1.0.0\n\x0c/pos/link/1\n";

/// The kind of node that a puppet stands for.
#[derive(Clone, Copy)]
pub(super) enum Release {
    First,
    This,
}

/// A peer that sends only what the test writes, and reads nothing unless it is told to.
pub(super) struct Puppet {
    wire: Wire,
    /// Whether it has read the node's greeting.
    is_greeted: bool,
    /// The port that it names in its greeting.
    _port: TcpListener,
}

enum Wire {
    Stream(SubstreamBox),
    Link(tls::Session),
}

impl Puppet {
    pub async fn connect(release: Release, member: u8, node: &Node) -> Self {
        match release {
            Release::First => Self::answering(member, node, Vec::new()).await,
            Release::This => {
                Self::greet(Wire::Link(session(member, node).await), member, node).await
            }
        }
    }

    /// It uses libp2p's own transport, as the first release does. It takes the node's first stream for packets, and
    /// writes `reply` on each stream of Kademlia's.
    pub async fn answering(member: u8, node: &Node, reply: Vec<u8>) -> Self {
        let keypair = Keypair::ed25519_from_bytes(*key(member).seed()).unwrap();
        let mut transport = tcp::tokio::Transport::default()
            .upgrade(Version::V1)
            .authenticate(noise::Config::new(&keypair).unwrap())
            .multiplex(yamux::Config::default())
            .boxed();
        let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
        let dial = transport.dial(ids::multiaddr(node.address()), options).unwrap();
        let (_, mut muxer) = dial.await.unwrap();
        let mut stream = poll_fn(|cx| muxer.poll_outbound_unpin(cx)).await.unwrap();
        tokio::spawn(async move {
            let mut unread = Vec::new();
            while let Ok(mut stream) = poll_fn(|cx| muxer.poll_inbound_unpin(cx)).await {
                _ = stream.write_all(if unread.is_empty() { NEGOTIATION } else { &reply }).await;
                unread.push(stream);
            }
        });
        stream.write_all(NEGOTIATION).await.unwrap();
        Self::greet(Wire::Stream(stream), member, node).await
    }

    async fn greet(wire: Wire, member: u8, node: &Node) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let hello = framing::Hello { snapshot: false, port: listener.local_addr().unwrap().port() };
        let mut puppet = Self { wire, is_greeted: false, _port: listener };
        puppet.write(&hello.encode(&CHAIN)).await.unwrap();
        node.linked_to(member).await;
        puppet
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.wire {
            Wire::Stream(stream) => stream.write_all(bytes).await,
            Wire::Link(session) => {
                session.writer.encrypt([bytes])?;
                session.writer.flush().await
            }
        }
    }

    /// Writes what comes before a packet of `len` bytes.
    pub async fn announce(&mut self, len: usize) -> io::Result<()> {
        match self.wire {
            Wire::Stream(_) => self.write(&(len as u32).to_be_bytes()).await,
            Wire::Link(_) => self.write(&Frame::Packet(len).encode()).await,
        }
    }

    pub async fn send(&mut self, len: usize) -> io::Result<()> {
        self.announce(len).await?;
        self.write(&vec![0; len]).await
    }

    /// Returns once the node has queued or dropped the packet.
    pub async fn send_and_leave(mut self, len: usize, node: &Node) {
        self.send(len).await.unwrap();
        // Only the sending half is closed. Closing a socket with unread bytes would discard those that it has not sent.
        let _reader = match self.wire {
            Wire::Stream(mut stream) => {
                stream.close().await.map(|()| (None, Some(stream))).unwrap()
            }
            Wire::Link(tls::Session { reader, writer, .. }) => {
                drop(writer);
                (Some(reader), None)
            }
        };
        until("it to go", || node.network.connected().is_empty()).await;
    }

    /// Connects, and then sends heartbeats for as long as it is connected.
    pub async fn idle(release: Release, member: u8, node: &Node) {
        let mut puppet = Self::connect(release, member, node).await;
        tokio::spawn(async move {
            while puppet.send(0).await.is_ok() {
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        });
    }

    /// Reads one of the node's frames, and skips what it carries. Only a puppet of this release can.
    pub async fn next_frame(&mut self) -> io::Result<Frame> {
        let Wire::Link(tls::Session { reader, .. }) = &mut self.wire else {
            panic!("it has no link")
        };
        if !std::mem::replace(&mut self.is_greeted, true) {
            reader.read_exact(&mut [0; framing::Hello::SIZE]).await?;
        }
        let mut bytes = [0; Frame::SIZE];
        reader.read_exact(&mut bytes).await?;
        let frame = Frame::decode(bytes).unwrap();
        if let Frame::Packet(len) | Frame::Part(len) | Frame::Tunnel(len) = frame {
            reader.read_exact(&mut vec![0; len]).await?;
        }
        Ok(frame)
    }
}

/// A link on which nothing has been said.
pub(super) async fn session(member: u8, node: &Node) -> tls::Session {
    let socket = tokio::net::TcpStream::connect(node.address()).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let mut socket = tcp::tokio::TcpStream(socket);
    transport::negotiate(&mut socket, &[transport::PROTOCOL], Endpoint::Dialer).await.unwrap();
    let config = tls::Config::new(&key(member), tls::Cipher::of_this_processor()).unwrap();
    tls::Session::handshake(socket.0, config.dialer().unwrap()).await.unwrap()
}
