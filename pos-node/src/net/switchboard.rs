//! The task that runs libp2p: it dials for ever, finds addresses, and gives each stream a task.

use std::collections::{BTreeMap, HashMap};
use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use certify::ValidatorId;
use futures::StreamExt;
use libp2p::kad::{self, store::MemoryStore};
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionId, NetworkBehaviour, Swarm, SwarmEvent};
use libp2p::{PeerId, Stream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::framing::Hello;
use super::handler::{Errand, Opened};
use super::link::{self, Outbox};
use super::{Shared, book::Book, gate::Gate, ids, snapshot};
use crate::config::Contact;

/// Kademlia is asked about a peer at each try from this one on, or at once if no address is known.
const LOOK_UP_FROM: u32 = 3;
/// Kademlia cannot dial a peer while a dial to its old address hangs. So in every other spell of this many tries,
/// the old addresses are left alone.
const TRIES_A_SPELL: u32 = 5;
const LOOK_UPS_AT_ONCE: usize = 4;
/// A peer's packets and one snapshot.
const INBOUND_STREAMS: usize = 2;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub gate: Gate,
    pub kad: kad::Behaviour<MemoryStore>,
}

pub(super) enum Command {
    /// The known peers have changed.
    Admitted,
    Snapshot(ValidatorId, mpsc::Sender<Vec<u8>>),
    /// The peer on this connection listens at this port.
    Greeted(ConnectionId, u16),
    /// It should have said so by now.
    Expect(ConnectionId),
    Close(ConnectionId, io::Error),
    Dial(ValidatorId, Vec<SocketAddr>),
}

struct Connection {
    id: ValidatorId,
    remote: SocketAddr,
    /// Where the peer says that it listens. Only the port is its own word.
    listens: Option<SocketAddr>,
    /// They end with the connection.
    inbound: JoinSet<()>,
    outbound: JoinSet<()>,
}

pub(super) struct Switchboard {
    swarm: Swarm<Behaviour>,
    shared: Arc<Shared>,
    book: Book,
    bootstrap: BTreeMap<ValidatorId, String>,
    connections: HashMap<ConnectionId, Connection>,
    /// Whose turn it is, if more are missing than can be looked up at once.
    looked_up: ValidatorId,
}

impl Switchboard {
    pub fn new(
        swarm: Swarm<Behaviour>,
        shared: Arc<Shared>,
        book: Book,
        bootstrap: &[Contact],
    ) -> Self {
        let bootstrap =
            bootstrap.iter().map(|contact| (contact.id, contact.address.clone())).collect();
        Self { swarm, looked_up: shared.id, shared, book, bootstrap, connections: HashMap::new() }
    }

    pub async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        self.seek_known();
        loop {
            let next_try =
                self.book.next_try().unwrap_or_else(|| Instant::now() + Duration::from_secs(3600));
            tokio::select! {
                event = self.swarm.select_next_some() => self.handle(event),
                Some(command) = commands.recv() => self.obey(command),
                () = sleep_until(next_try) => self.redial(),
            }
        }
    }

    fn handle(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                if let Some((id, remote)) =
                    ids::validator_id(&peer_id).zip(ids::socket_addr(endpoint.get_remote_address()))
                {
                    tracing::debug!(peer = %id, %remote, "connected");
                    let (inbound, outbound) = (JoinSet::new(), JoinSet::new());
                    self.connections.insert(
                        connection_id,
                        Connection { id, remote, listens: None, inbound, outbound },
                    );
                }
            }
            SwarmEvent::ConnectionClosed { connection_id, .. } => self.forget(connection_id),
            SwarmEvent::Behaviour(BehaviourEvent::Gate((connection, opened))) => {
                self.take_stream(connection, opened)
            }
            SwarmEvent::Behaviour(BehaviourEvent::Kad(kad::Event::OutboundQueryProgressed {
                result: kad::QueryResult::GetClosestPeers(Ok(found)),
                ..
            })) => {
                for peer in
                    found.peers.into_iter().filter(|peer| peer.peer_id.to_bytes() == found.key)
                {
                    self.dial(peer.peer_id, peer.addrs.iter().filter_map(ids::socket_addr).take(3));
                }
            }
            SwarmEvent::OutgoingConnectionError { peer_id, error, .. } => {
                tracing::debug!(peer = ?peer_id.as_ref().and_then(ids::validator_id), "cannot connect: {error}");
            }
            _ => {}
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Admitted => {
                let gone = self.book.keep_only(|id| self.shared.is_known(id));
                gone.iter()
                    .filter_map(ids::peer_id)
                    .for_each(|peer| _ = self.swarm.behaviour_mut().kad.remove_peer(&peer));
                self.seek_known();
            }
            Command::Snapshot(id, pieces) => {
                if let Some(peer) = ids::peer_id(&id) {
                    self.swarm.behaviour_mut().gate.send_on(peer, Errand::Snapshot(pieces));
                }
            }
            Command::Greeted(connection, port) => {
                if let Some(connection) = self.connections.get_mut(&connection) {
                    connection.listens = Some((connection.remote.ip(), port).into());
                    let id = connection.id;
                    self.book.found(&id);
                    if self.shared.is_known(&id) {
                        self.seek_known();
                    }
                }
            }
            Command::Expect(number) => {
                if self
                    .connections
                    .get(&number)
                    .is_some_and(|connection| connection.listens.is_none())
                {
                    self.obey(Command::Close(number, io::Error::other("it says nothing")));
                }
            }
            Command::Close(number, cause) => {
                match self.connections.get(&number).map(|connection| connection.id) {
                    Some(peer) if self.shared.is_known(&peer) => {
                        tracing::info!(%peer, "disconnecting: {cause}")
                    }
                    Some(peer) => tracing::debug!(%peer, "disconnecting: {cause}"),
                    None => {}
                }
                self.swarm.close_connection(number);
                self.forget(number);
            }
            Command::Dial(id, addresses) => {
                ids::peer_id(&id)
                    .into_iter()
                    .for_each(|peer| self.dial(peer, addresses.iter().copied()));
            }
        }
    }

    /// Notes the addresses of the known peers, and which of them are missing. Only those that are connected go into
    /// Kademlia's table: guests cannot fill it then, and a look-up does not stop at an address that is out of date.
    fn seek_known(&mut self) {
        let (mut absent, Behaviour { gate, kad }) =
            (self.shared.known.read().clone(), self.swarm.behaviour_mut());
        for connection in
            self.connections.values().filter(|connection| self.shared.is_known(&connection.id))
        {
            if let Some((peer, address)) = ids::peer_id(&connection.id).zip(connection.listens) {
                self.book.learn(connection.id, address);
                kad.add_address(&peer, ids::multiaddr(address));
            }
            absent.remove(&connection.id);
        }
        absent.into_iter().filter(|id| *id != self.shared.id).for_each(|id| self.book.miss(id));
        gate.addresses = self.book.ips();
        self.book.save();
    }

    fn redial(&mut self) {
        let mut due = self.book.take_due();
        due.retain(|(id, _)| !self.connections.values().any(|connection| connection.id == *id));
        let turn = due.partition_point(|(id, _)| *id <= self.looked_up);
        due.rotate_left(turn);
        for (id, tries) in due {
            let Some(peer) = ids::peer_id(&id) else { continue };
            let (addresses, name) =
                (self.book.addresses(&id).to_vec(), self.bootstrap.get(&id).cloned());
            let kad = &mut self.swarm.behaviour_mut().kad;
            let can_ask =
                kad.kbuckets().next().is_some() && kad.iter_queries().count() < LOOK_UPS_AT_ONCE;
            if can_ask && (tries >= LOOK_UP_FROM || (addresses.is_empty() && name.is_none())) {
                kad.get_closest_peers(peer);
                self.looked_up = id;
            }
            if can_ask && (tries / TRIES_A_SPELL) % 2 == 1 {
                continue;
            }
            let shared = self.shared.clone();
            tokio::spawn(async move {
                let resolved = if let Some(name) = &name {
                    tokio::net::lookup_host(name).await.ok()
                } else {
                    None
                };
                _ = shared.commands.send(Command::Dial(
                    id,
                    resolved.into_iter().flatten().chain(addresses).collect(),
                ));
            });
        }
    }

    /// Does nothing if the peer is connected, or is being dialled.
    fn dial(&mut self, peer: PeerId, addresses: impl Iterator<Item = SocketAddr>) {
        let addresses = addresses.map(ids::multiaddr).collect();
        _ = self
            .swarm
            .dial(DialOpts::peer_id(peer).addresses(addresses).allocate_new_port().build());
    }

    fn forget(&mut self, number: ConnectionId) {
        let Some(Connection { id, .. }) = self.connections.remove(&number) else { return };
        self.shared.outboxes.write().retain(|_, outboxes| {
            outboxes.retain(|(connection, _)| *connection != number);
            !outboxes.is_empty()
        });
        if self.shared.is_known(&id)
            && !self.connections.values().any(|connection| connection.id == id)
        {
            self.book.miss(id);
            ids::peer_id(&id)
                .into_iter()
                .for_each(|peer| _ = self.swarm.behaviour_mut().kad.remove_peer(&peer));
        }
    }

    fn take_stream(&mut self, number: ConnectionId, opened: Opened) {
        let Some(connection) = self.connections.get_mut(&number) else { return };
        let (id, shared) = (connection.id, self.shared.clone());
        let close =
            move |shared: &Shared, cause| _ = shared.commands.send(Command::Close(number, cause));
        while connection
            .inbound
            .try_join_next()
            .or_else(|| connection.outbound.try_join_next())
            .is_some()
        {}
        match opened {
            Opened::Failed => close(&shared, io::Error::other("it opens no stream")),
            Opened::Inbound(_) if connection.inbound.len() >= INBOUND_STREAMS => {
                close(&shared, io::Error::other("it opens too many streams"));
            }
            Opened::Inbound(stream) => {
                connection.inbound.spawn(async move {
                    answer(stream, id, number, &shared)
                        .await
                        .unwrap_or_else(|cause| close(&shared, cause));
                });
            }
            Opened::Outbound(stream, Errand::Snapshot(pieces)) => {
                connection
                    .outbound
                    .spawn(async move { _ = snapshot::fetch(stream, pieces, &shared).await });
            }
            Opened::Outbound(stream, Errand::Packets) => {
                let (outbox, queued) = Outbox::new();
                shared.outboxes.write().entry(id).or_default().push((number, outbox));
                connection.outbound.spawn(async move {
                    link::send(stream, queued, &shared)
                        .await
                        .unwrap_or_else(|cause| close(&shared, cause));
                });
                // A connection on which the peer never speaks would keep its place for ever.
                let shared = self.shared.clone();
                connection.outbound.spawn(async move {
                    tokio::time::sleep(super::framing::SILENCE).await;
                    _ = shared.commands.send(Command::Expect(number));
                });
            }
        }
    }
}

async fn answer(
    mut stream: Stream,
    id: ValidatorId,
    connection: ConnectionId,
    shared: &Arc<Shared>,
) -> io::Result<()> {
    let hello = Hello::read(&shared.chain, &mut stream).await?;
    if hello.snapshot {
        return snapshot::serve(stream, shared.is_known(&id), shared).await;
    }
    _ = shared.commands.send(Command::Greeted(connection, hello.port));
    link::receive(stream, id, shared).await
}
