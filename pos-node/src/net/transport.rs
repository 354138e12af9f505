//! Turns a TCP socket into an authenticated connection for libp2p.
//!
//! The two sides first agree on a protocol, as libp2p's peers do. If both know the [`link`](super::link), they run TLS,
//! and libp2p gets only the link's tunnel. The link itself waits in [`NewLinks`] until the gate has let the peer in.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::{io, time::Duration};

use certify::SecretKey;
use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::{Boxed, timeout::TransportTimeout};
use libp2p::core::{ConnectedPoint, Endpoint, upgrade::Version};
use libp2p::{Multiaddr, PeerId, Transport, identity::Keypair, noise, tcp};
use multistream_select::{dialer_select_proto, listener_select_proto};
use parking_lot::Mutex;

use super::link::{self, Link};
use super::{Shared, first_release, ids, mux::Muxer, tls};

pub(super) const PROTOCOL: &str = "/pos/link/2";
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// The links whose handshake is over, and whose connection libp2p has not announced yet.
///
/// libp2p does not tell a transport the id of a connection, so a link is found by its peer and the peer's address. Each
/// is owned by its connection, so it is dropped if that is refused.
#[derive(Default)]
pub(super) struct NewLinks(Mutex<HashMap<(PeerId, Multiaddr), Weak<Slot>>>);

type Slot = Mutex<Option<Link>>;

impl NewLinks {
    fn add(&self, peer: PeerId, point: &ConnectedPoint, link: Link) -> io::Result<Arc<Slot>> {
        let (mut links, key) = (self.0.lock(), (peer, point.get_remote_address().clone()));
        links.retain(|_, slot| slot.strong_count() > 0);
        if links.contains_key(&key) {
            return Err(io::Error::other("it has just connected from the same address"));
        }
        let slot = Arc::new(Mutex::new(Some(link)));
        links.insert(key, Arc::downgrade(&slot));
        Ok(slot)
    }

    /// Returns `None` for a connection with a node of the first release.
    pub fn claim(&self, peer: PeerId, point: &ConnectedPoint) -> Option<Link> {
        let slot = self.0.lock().remove(&(peer, point.get_remote_address().clone()))?;
        slot.upgrade()?.lock().take()
    }
}

pub(super) fn new(
    key: &SecretKey,
    keypair: &Keypair,
    shared: Arc<Shared>,
) -> io::Result<Boxed<(PeerId, StreamMuxerBox)>> {
    let upgrader = Upgrader {
        tls: tls::Config::new(key, tls::Cipher::of_this_processor()).map_err(io::Error::other)?,
        noise: noise::Config::new(keypair).map_err(io::Error::other)?,
        shared,
    };
    let transport = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .and_then(move |socket, point| Box::pin(upgrader.upgrade(socket, point)));
    Ok(TransportTimeout::new(transport, HANDSHAKE_TIMEOUT).boxed())
}

/// Agrees with the peer on the first of the dialler's protocols that the listener knows. It reads nothing beyond that.
pub(super) async fn negotiate(
    socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
    protocols: &[&str],
    role: Endpoint,
) -> io::Result<String> {
    let protocols = protocols.iter().map(ToString::to_string).collect::<Vec<_>>();
    let (agreed, _) = match role {
        Endpoint::Dialer => dialer_select_proto(socket, protocols, Version::V1).await?,
        Endpoint::Listener => listener_select_proto(socket, protocols).await?,
    };
    Ok(agreed)
}

#[derive(Clone)]
struct Upgrader {
    tls: tls::Config,
    noise: noise::Config,
    shared: Arc<Shared>,
}

impl Upgrader {
    async fn upgrade(
        self,
        mut socket: tcp::tokio::TcpStream,
        point: ConnectedPoint,
    ) -> io::Result<(PeerId, StreamMuxerBox)> {
        let Self { tls, noise, shared } = self;
        let role = point.to_endpoint();
        let unsound = || io::Error::other("its key is not a sound Ed25519 key");
        if negotiate(&mut socket, &[PROTOCOL, first_release::PROTOCOL], role).await? != PROTOCOL {
            let (peer, socket) = first_release::handshake(socket, noise, role).await?;
            let id = ids::validator_id(&peer).ok_or_else(unsound)?;
            let muxer = Muxer::new(socket, role, move || shared.max_unread(&id));
            return Ok((peer, StreamMuxerBox::new(muxer)));
        }

        // A kernel that lacks the option only makes small packets wait longer.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&socket.0).set_tcp_notsent_lowat(link::MAX_UNSENT_IN_SOCKET);
        let tls = if role.is_dialer() { tls.dialer() } else { tls.listener() };
        let session = tls::Session::handshake(socket.0, tls.map_err(io::Error::other)?).await?;
        let id = session.peer;
        let peer = ids::peer_id(&id).ok_or_else(unsound)?;
        let (socket, tunnel) = link::tunnel::open();
        let slot = shared.new_links.add(peer, &point, Link { session, tunnel })?;
        let muxer = Muxer::new(socket.owning(slot), role, move || shared.max_unread(&id));
        Ok((peer, StreamMuxerBox::new(muxer)))
    }
}
