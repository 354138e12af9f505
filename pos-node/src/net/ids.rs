//! Converts between this project's ids and addresses, and libp2p's.
//!
//! A validator's id and its libp2p peer id are the same Ed25519 key, so the handshake proves who a peer is.

use std::net::SocketAddr;

use certify::ValidatorId;
use libp2p::{Multiaddr, PeerId, identity, multiaddr::Protocol};

pub(super) fn peer_id(id: &ValidatorId) -> Option<PeerId> {
    Some(
        identity::PublicKey::from(identity::ed25519::PublicKey::try_from_bytes(&id.0).ok()?)
            .to_peer_id(),
    )
}

/// Returns `None` if the peer's key is not Ed25519, or is a weak key that anyone could sign for.
pub(super) fn validator_id(peer: &PeerId) -> Option<ValidatorId> {
    let key = identity::PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    Some(ValidatorId(key.try_into_ed25519().ok()?.to_bytes())).filter(|id| id.key().is_ok())
}

pub(super) fn multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

pub(super) fn socket_addr(address: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = address.iter();
    match (parts.next()?, parts.next()?) {
        (Protocol::Ip4(ip), Protocol::Tcp(port)) => Some((ip, port).into()),
        (Protocol::Ip6(ip), Protocol::Tcp(port)) => Some((ip.to_canonical(), port).into()),
        _ => None,
    }
}
