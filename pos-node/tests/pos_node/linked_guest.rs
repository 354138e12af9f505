//! A guest that speaks `/pos/link/2`. The one in [`guest`](crate::guest) connects as the first release does.

#[path = "../../src/net/tls/config.rs"]
#[expect(dead_code, reason = "the node uses the rest")]
mod config;

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use certify::SecretKey;
use rustls::{ClientConnection, Connection, StreamOwned};

/// What either side says in multistream-select.
pub const NEGOTIATION: &[u8] = b"\x13/multistream/1.0.0\n\x0c/pos/link/2\n";

/// The kinds of frames.
pub const PACKET: u8 = 0;
pub const OPEN: u8 = 1;
pub const PART: u8 = 2;
pub const TUNNEL: u8 = 3;

pub struct LinkedGuest(StreamOwned<ClientConnection, TcpStream>);

impl LinkedGuest {
    /// Connects with a new key, and greets. It reads nothing after the handshake.
    pub fn connect(node: SocketAddr, chain: &str) -> io::Result<Self> {
        let mut socket = TcpStream::connect(node)?;
        socket.write_all(NEGOTIATION)?;
        socket.read_exact(&mut [0; NEGOTIATION.len()])?;
        let key = SecretKey::from_seed(std::array::from_fn(|_| fastrand::u8(..)));
        let config = config::Config::new(&key, config::Cipher::AesGcm).unwrap();
        let Ok(Connection::Client(tls)) = config.dialer() else { panic!("it is a client") };
        let mut stream = StreamOwned::new(tls, socket);
        // A guest's port is never dialled.
        stream.write_all(&[hex::decode(chain).unwrap(), vec![0; 3]].concat())?;
        stream.flush().map(|()| Self(stream))
    }

    /// Sends a frame that claims this length, and then these bytes.
    pub fn send(&mut self, kind: u8, len: usize, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(&[&[kind][..], &(len as u32).to_be_bytes(), bytes].concat())?;
        self.0.flush()
    }

    pub fn send_packet(&mut self, packet: &[u8]) -> io::Result<()> {
        self.send(PACKET, packet.len(), packet)
    }

    pub fn wait_until_closed(mut self) {
        _ = self.0.read_to_end(&mut Vec::new());
    }
}
