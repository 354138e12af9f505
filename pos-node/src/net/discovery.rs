//! Finds the addresses of missing peers, with Kademlia.
//!
//! libp2p's Kademlia keeps every address that it is given for a peer, and dials every address that an answer lists.
//! This wraps it, and limits both. It stores no records, and the switchboard fills its table.

use std::task::{Context, Poll, ready};
use std::{net::SocketAddr, num::NonZeroUsize, time::Duration};

use libp2p::core::{Endpoint, transport::PortUse};
use libp2p::kad::{self, store::MemoryStore};
use libp2p::swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
    THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, StreamProtocol};

use super::{book::MAX_ADDRESSES_PER_PEER, ids};

const PROTOCOL: StreamProtocol = StreamProtocol::new("/pos/kad/1");
/// A bucket this large holds every known peer, so one answer from any peer can find any other.
const BUCKET_SIZE: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
const MAX_CONCURRENT_LOOKUPS: usize = 4;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);

type Kademlia = kad::Behaviour<MemoryStore>;

pub(super) struct Discovery(Kademlia);

/// Where others say that a missing peer is.
#[derive(Debug)]
pub(super) struct Found {
    pub peer: PeerId,
    pub addresses: Vec<SocketAddr>,
}

impl Discovery {
    pub fn new(local: PeerId) -> Self {
        let mut config = kad::Config::new(PROTOCOL);
        config
            .set_kbucket_inserts(kad::BucketInserts::Manual)
            .set_kbucket_size(BUCKET_SIZE)
            .set_record_filtering(kad::StoreInserts::FilterBoth)
            // The job that these intervals start remembers the key of every record that any peer offers, even though
            // the record is filtered out.
            .set_replication_interval(None)
            .set_publication_interval(None)
            .set_periodic_bootstrap_interval(None)
            .set_query_timeout(LOOKUP_TIMEOUT);
        let mut kad = Kademlia::with_config(local, MemoryStore::new(local), config);
        kad.set_mode(Some(kad::Mode::Server));
        Self(kad)
    }

    /// Tells those who ask that `peer` is at this address, besides the last few that it has had.
    pub fn list(&mut self, peer: &PeerId, address: SocketAddr) {
        self.0.add_address(peer, ids::multiaddr(address));
    }

    pub fn unlist(&mut self, peer: &PeerId) {
        self.0.remove_peer(peer);
    }

    /// Whether there is someone to ask, and room for another lookup.
    pub fn can_look_up(&mut self) -> bool {
        self.0.kbuckets().next().is_some() && self.0.iter_queries().count() < MAX_CONCURRENT_LOOKUPS
    }

    /// Starts a lookup. If it succeeds, it ends in a [`Found`].
    pub fn look_up(&mut self, peer: PeerId) {
        self.0.get_closest_peers(peer);
    }

    fn handle_event(&mut self, event: kad::Event) -> Option<Found> {
        match event {
            // Kademlia also adds addresses by itself, so they are limited here and not in `list`.
            kad::Event::RoutingUpdated { peer, addresses, .. } => {
                let excess = addresses.len().saturating_sub(MAX_ADDRESSES_PER_PEER);
                addresses.iter().take(excess).for_each(|old| _ = self.0.remove_address(&peer, old));
                None
            }
            kad::Event::OutboundQueryProgressed {
                result: kad::QueryResult::GetClosestPeers(Ok(closest)),
                ..
            } => {
                let sought =
                    closest.peers.iter().find(|it| it.peer_id.to_bytes() == closest.key)?;
                let addresses = sought.addrs.iter().filter_map(ids::socket_addr);
                let addresses = addresses.take(MAX_ADDRESSES_PER_PEER).collect();
                Some(Found { peer: sought.peer_id, addresses })
            }
            _ => None,
        }
    }
}

impl NetworkBehaviour for Discovery {
    type ConnectionHandler = THandler<Kademlia>;
    type ToSwarm = Found;

    fn handle_pending_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: Option<PeerId>,
        given: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        let mut listed =
            self.0.handle_pending_outbound_connection(connection, peer, given, role)?;
        listed.truncate(MAX_ADDRESSES_PER_PEER);
        Ok(listed)
    }

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.0.handle_established_inbound_connection(connection, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.0.handle_established_outbound_connection(connection, peer, remote, role, port)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        self.0.on_swarm_event(event);
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        self.0.on_connection_handler_event(peer, connection, event);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<Found, THandlerInEvent<Self>>> {
        loop {
            match ready!(self.0.poll(cx)) {
                ToSwarm::GenerateEvent(event) => {
                    if let Some(found) = self.handle_event(event) {
                        return Poll::Ready(ToSwarm::GenerateEvent(found));
                    }
                }
                action => return Poll::Ready(action.map_out(|_| unreachable!("it is no event"))),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[test]
    fn only_the_last_few_addresses_of_a_peer_are_listed() {
        let (mut discovery, peer) = (Discovery::new(PeerId::random()), PeerId::random());
        for port in 1..=100 {
            discovery.list(&peer, ([127, 0, 0, 1], port).into());
            while discovery.poll(&mut Context::from_waker(Waker::noop())).is_ready() {}
        }
        let listed = discovery.0.remove_peer(&peer).unwrap().node.value;
        let ports = listed.iter().filter_map(ids::socket_addr).map(|address| address.port());
        assert_eq!(ports.collect::<Vec<_>>(), [98, 99, 100]);
    }
}
