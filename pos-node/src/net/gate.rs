//! Decides which connections are let in.
//!
//! Known peers are always admitted, and guests only up to a limit, so guests cannot take a validator's
//! place. As a libp2p behaviour, the gate also passes streams and requests for them between each
//! connection's [`Handler`] and the switchboard.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use certify::ValidatorId;
use libp2p::core::{Endpoint, transport::PortUse};
use libp2p::swarm::{
    CloseConnection, ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, NotifyHandler,
    ToSwarm,
};
use libp2p::{Multiaddr, PeerId};

use super::handler::{Handler, StreamEvent, StreamPurpose};
use super::{Shared, ids};

/// How many inbound handshakes may be in progress before another is refused.
struct HandshakeLimits {
    per_ip: usize,
    total: usize,
}

/// A peer's id is not known before the handshake, so its IP address decides. The limits are higher for
/// the address of a known peer, so that a flood from elsewhere leaves room for validators.
const HANDSHAKES_OF_KNOWN_IPS: HandshakeLimits = HandshakeLimits { per_ip: 32, total: 256 };
const HANDSHAKES_OF_OTHER_IPS: HandshakeLimits = HandshakeLimits { per_ip: 8, total: 128 };
/// Two are allowed because both sides may dial at once. A third replaces the oldest, which may be dead.
const MAX_CONNECTIONS_PER_PEER: usize = 2;

/// What has happened to a stream, and on which connection.
#[derive(Debug)]
pub(super) struct GateEvent {
    pub connection: ConnectionId,
    pub event: StreamEvent,
}

pub(super) struct Gate {
    shared: Arc<Shared>,
    max_guests: usize,
    /// The addresses at which known peers have been seen.
    pub known_ips: BTreeSet<IpAddr>,
    /// The inbound handshakes in progress.
    pending: HashMap<ConnectionId, IpAddr>,
    /// Each peer's connections, oldest first.
    established: HashMap<ValidatorId, VecDeque<ConnectionId>>,
    events: VecDeque<ToSwarm<GateEvent, StreamPurpose>>,
}

impl Gate {
    pub fn new(shared: Arc<Shared>, max_guests: usize) -> Self {
        Self {
            shared,
            max_guests,
            known_ips: BTreeSet::new(),
            pending: HashMap::new(),
            established: HashMap::new(),
            events: VecDeque::new(),
        }
    }

    /// Opens a stream on a connection to the peer. Nothing happens if there is no such connection.
    pub fn open_stream(&mut self, peer_id: PeerId, handler: NotifyHandler, purpose: StreamPurpose) {
        self.events.push_back(ToSwarm::NotifyHandler { peer_id, handler, event: purpose });
    }

    /// Disconnects the guests that are over the limit, those with the newest connections first. There can
    /// be too many once members have left the committee, since they become guests.
    pub fn close_excess_guests(&mut self) {
        let guests = self.established.iter().filter(|(id, _)| !self.shared.is_known(id));
        let mut guests: Vec<_> =
            guests.map(|(id, connections)| (connections.front(), id)).collect();
        guests.sort_unstable();
        for peer_id in guests.iter().skip(self.max_guests).filter_map(|(_, id)| ids::peer_id(id)) {
            let connection = CloseConnection::All;
            self.events.push_back(ToSwarm::CloseConnection { peer_id, connection });
        }
    }

    fn admit(&self, peer: &PeerId) -> Result<Handler, ConnectionDenied> {
        let id = ids::validator_id(peer)
            .ok_or_else(|| ConnectionDenied::new("its key is not a sound Ed25519 key"))?;
        let guests = || {
            self.established
                .iter()
                .filter(|(other, _)| **other != id && !self.shared.is_known(other))
        };
        if !self.shared.is_known(&id) && guests().count() >= self.max_guests {
            return Err(ConnectionDenied::new("there is no place for another guest"));
        }
        Ok(Handler::default())
    }
}

impl NetworkBehaviour for Gate {
    type ConnectionHandler = Handler;
    type ToSwarm = GateEvent;

    fn handle_pending_inbound_connection(
        &mut self,
        connection: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let ip =
            ids::socket_addr(remote).ok_or_else(|| ConnectionDenied::new("it is not TCP"))?.ip();
        let limits = if self.known_ips.contains(&ip) {
            HANDSHAKES_OF_KNOWN_IPS
        } else {
            HANDSHAKES_OF_OTHER_IPS
        };
        if self.pending.len() >= limits.total
            || self.pending.values().filter(|other| **other == ip).count() >= limits.per_ip
        {
            return Err(ConnectionDenied::new("too many handshakes are in progress"));
        }
        self.pending.insert(connection, ip);
        Ok(())
    }

    /// Kademlia dials whomever an answer names, so this keeps a peer from making the node dial strangers.
    fn handle_pending_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: Option<PeerId>,
        _: &[Multiaddr],
        _: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        match peer.as_ref().and_then(ids::validator_id) {
            Some(id) if self.shared.is_known(&id) => Ok(Vec::new()),
            _ => Err(ConnectionDenied::new("only known peers are dialled")),
        }
    }

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.pending.remove(&connection);
        self.admit(&peer)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        self.admit(&peer)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ListenFailure(failure) => _ = self.pending.remove(&failure.connection_id),
            FromSwarm::ConnectionEstablished(opened) => {
                let Some(id) = ids::validator_id(&opened.peer_id) else { return };
                let connections = self.established.entry(id).or_default();
                connections.push_back(opened.connection_id);
                if connections.len() > MAX_CONNECTIONS_PER_PEER
                    && let Some(connection) = connections.pop_front().map(CloseConnection::One)
                {
                    self.events.push_back(ToSwarm::CloseConnection {
                        peer_id: opened.peer_id,
                        connection,
                    });
                }
            }
            FromSwarm::ConnectionClosed(closed) => self.established.retain(|_, connections| {
                connections.retain(|connection| *connection != closed.connection_id);
                !connections.is_empty()
            }),
            _ => {}
        }
    }

    fn on_connection_handler_event(
        &mut self,
        _: PeerId,
        connection: ConnectionId,
        event: StreamEvent,
    ) {
        self.events.push_back(ToSwarm::GenerateEvent(GateEvent { connection, event }));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, StreamPurpose>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}
