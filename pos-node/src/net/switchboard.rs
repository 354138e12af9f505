//! The one task that owns the libp2p swarm.
//!
//! It redials each known peer for as long as that peer is missing, asks Kademlia for new addresses, and
//! gives each link and each stream a task. Other tasks reach it through [`Command`]s.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use certify::ValidatorId;
use futures::StreamExt;
use libp2p::core::ConnectedPoint;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionId, NetworkBehaviour, NotifyHandler, Swarm, SwarmEvent};
use libp2p::{PeerId, Stream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::book::{AddressBook, Redial};
use super::discovery::{Discovery, Found};
use super::framing::Hello;
use super::gate::{Gate, GateEvent};
use super::handler::{StreamEvent, StreamPurpose};
use super::outbox::{Outbox, Queue};
use super::{Shared, first_release, ids, snapshot};
use crate::config::Contact;

/// After this many failed dials, each further try also asks Kademlia where the peer is. A peer with no
/// known address is looked up at once.
const TRIES_BEFORE_LOOKUP: u32 = 3;
/// Kademlia cannot dial a peer's new address while a dial to its old one hangs. So tries come in phases
/// of this many, and every second phase leaves the old addresses alone.
const TRIES_PER_PHASE: u32 = 5;
/// A peer needs one stream to fetch a snapshot, and one for its packets if it has no link.
const MAX_INBOUND_STREAMS: usize = 2;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub gate: Gate,
    pub discovery: Discovery,
}

pub(super) enum Command {
    KnownPeersChanged,
    FetchSnapshot {
        peer: ValidatorId,
        pieces: mpsc::Sender<Vec<u8>>,
    },
    /// The peer has sent its [`Hello`], with the port that it listens on.
    Greeted {
        connection_id: ConnectionId,
        port: u16,
    },
    /// The time for the peer's [`Hello`] is over. The connection is closed if none has come.
    GreetingDue {
        connection_id: ConnectionId,
    },
    Close {
        connection_id: ConnectionId,
        cause: io::Error,
    },
    /// What the peer's queued packets had borrowed is recalled, so its connections must close.
    DropQueued {
        peer: ValidatorId,
    },
    /// A peer's host name has been resolved, if it has one, so it can be dialled.
    Dial {
        id: ValidatorId,
        addresses: Vec<SocketAddr>,
    },
}

struct Connection {
    id: ValidatorId,
    remote: SocketAddr,
    /// Where the peer listens, once it has greeted. The port is the peer's claim, but the IP address is the
    /// connection's, so a peer cannot direct dials at another host.
    listen_address: Option<SocketAddr>,
    /// Whether packets travel on a link. With a node of the first release they travel on streams.
    has_link: bool,
    /// The tasks of this connection's link and streams. Dropping the sets aborts them.
    inbound: JoinSet<()>,
    outbound: JoinSet<()>,
}

pub(super) struct Switchboard {
    swarm: Swarm<Behaviour>,
    shared: Arc<Shared>,
    book: AddressBook,
    /// The `HOST:PORT` of each bootstrap node.
    bootstrap: BTreeMap<ValidatorId, String>,
    connections: HashMap<ConnectionId, Connection>,
    /// Lookups go on after this peer, so that each missing peer gets a turn even if there are many.
    last_looked_up: ValidatorId,
}

impl Switchboard {
    pub fn new(
        swarm: Swarm<Behaviour>,
        shared: Arc<Shared>,
        book: AddressBook,
        bootstrap: &[Contact],
    ) -> Self {
        let bootstrap =
            bootstrap.iter().map(|contact| (contact.id, contact.address.clone())).collect();
        Self {
            swarm,
            last_looked_up: shared.id,
            shared,
            book,
            bootstrap,
            connections: HashMap::new(),
        }
    }

    pub async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        self.refresh_known_peers();
        loop {
            let deadline =
                self.book.deadline().unwrap_or_else(|| Instant::now() + Duration::from_secs(3600));
            tokio::select! {
                event = self.swarm.select_next_some() => self.handle_event(event),
                Some(command) = commands.recv() => self.handle_command(command),
                () = sleep_until(deadline) => {
                    self.book.save_if_due();
                    self.redial();
                }
            }
        }
    }

    fn handle_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.take_connection(peer_id, connection_id, &endpoint)
            }
            SwarmEvent::ConnectionClosed { connection_id, .. } => self.forget(connection_id),
            SwarmEvent::Behaviour(BehaviourEvent::Gate(GateEvent { connection, event })) => {
                self.take_stream(connection, event)
            }
            SwarmEvent::Behaviour(BehaviourEvent::Discovery(Found { peer, addresses })) => {
                self.dial(peer, addresses.into_iter())
            }
            SwarmEvent::OutgoingConnectionError { peer_id, error, .. } => {
                tracing::debug!(peer = ?peer_id.as_ref().and_then(ids::validator_id), "cannot connect: {error}");
            }
            _ => {}
        }
    }

    fn handle_command(&mut self, command: Command) {
        match command {
            Command::KnownPeersChanged => {
                let gone = self.book.keep_only(|id| self.shared.is_known(id));
                gone.iter()
                    .filter_map(ids::peer_id)
                    .for_each(|peer| self.swarm.behaviour_mut().discovery.unlist(&peer));
                self.swarm.behaviour_mut().gate.close_excess_guests();
                self.refresh_known_peers();
            }
            Command::FetchSnapshot { peer, pieces } => {
                if let Some(peer) = ids::peer_id(&peer) {
                    let purpose = StreamPurpose::Snapshot(pieces);
                    self.swarm.behaviour_mut().gate.open_stream(peer, NotifyHandler::Any, purpose);
                }
            }
            Command::Greeted { connection_id, port } => {
                if let Some(connection) = self.connections.get_mut(&connection_id) {
                    connection.listen_address = Some((connection.remote.ip(), port).into());
                    let id = connection.id;
                    self.book.mark_connected(&id);
                    if self.shared.is_known(&id) {
                        self.refresh_known_peers();
                    }
                }
            }
            Command::GreetingDue { connection_id } => {
                if self
                    .connections
                    .get(&connection_id)
                    .is_some_and(|connection| connection.listen_address.is_none())
                {
                    let cause = io::Error::other("it says nothing");
                    self.handle_command(Command::Close { connection_id, cause });
                }
            }
            Command::Close { connection_id, cause } => {
                match self.connections.get(&connection_id).map(|connection| connection.id) {
                    Some(peer) if self.shared.is_known(&peer) => {
                        tracing::info!(%peer, "disconnecting: {cause}")
                    }
                    Some(peer) => tracing::debug!(%peer, "disconnecting: {cause}"),
                    None => {}
                }
                self.swarm.close_connection(connection_id);
                self.forget(connection_id);
            }
            Command::DropQueued { peer } => {
                let of_peer = self.connections.iter().filter(|(_, it)| it.id == peer);
                for connection_id in of_peer.map(|(id, _)| *id).collect::<Vec<_>>() {
                    let cause = io::Error::other("others need the room that packets for it take");
                    self.handle_command(Command::Close { connection_id, cause });
                }
            }
            Command::Dial { id, addresses } => {
                ids::peer_id(&id)
                    .into_iter()
                    .for_each(|peer| self.dial(peer, addresses.iter().copied()));
            }
        }
    }

    /// Notes the addresses of the known peers, and which of them are missing.
    ///
    /// Only known peers that are connected go into Kademlia's table. So guests cannot fill it, and this
    /// node never answers a lookup with an address that is out of date.
    fn refresh_known_peers(&mut self) {
        let mut absent: BTreeSet<_> = self.shared.known.read().ids().collect();
        let Behaviour { gate, discovery } = self.swarm.behaviour_mut();
        for connection in
            self.connections.values().filter(|connection| self.shared.is_known(&connection.id))
        {
            if let Some((peer, address)) =
                ids::peer_id(&connection.id).zip(connection.listen_address)
            {
                self.book.learn(connection.id, address);
                discovery.list(&peer, address);
            }
            absent.remove(&connection.id);
        }
        absent
            .into_iter()
            .filter(|id| *id != self.shared.id)
            .for_each(|id| self.book.mark_missing(id));
        gate.known_ips = self.book.ips();
        self.book.save_if_due();
    }

    fn redial(&mut self) {
        let mut due = self.book.take_due();
        due.retain(|Redial { id, .. }| {
            !self.connections.values().any(|connection| connection.id == *id)
        });
        let turn = due.partition_point(|redial| redial.id <= self.last_looked_up);
        due.rotate_left(turn);
        for Redial { id, tries } in due {
            let Some(peer) = ids::peer_id(&id) else { continue };
            let addresses = self.book.addresses(&id).to_vec();
            let host = self.bootstrap.get(&id).cloned();
            let discovery = &mut self.swarm.behaviour_mut().discovery;
            let can_look_up = discovery.can_look_up();
            if can_look_up
                && (tries >= TRIES_BEFORE_LOOKUP || (addresses.is_empty() && host.is_none()))
            {
                discovery.look_up(peer);
                self.last_looked_up = id;
            }
            if can_look_up && (tries / TRIES_PER_PHASE) % 2 == 1 {
                continue;
            }
            // Resolving a name can be slow, so it must not hold up this task.
            let shared = self.shared.clone();
            tokio::spawn(async move {
                let resolved = if let Some(host) = &host {
                    tokio::net::lookup_host(host).await.ok()
                } else {
                    None
                };
                let addresses = resolved.into_iter().flatten().chain(addresses).collect();
                _ = shared.commands.send(Command::Dial { id, addresses });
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

    /// Drops a closed connection. If it was a known peer's last, the peer will be redialled.
    fn forget(&mut self, connection_id: ConnectionId) {
        let Some(Connection { id, .. }) = self.connections.remove(&connection_id) else { return };
        self.shared.outboxes.write().retain(|_, outboxes| {
            outboxes.retain(|outbox| outbox.connection != connection_id);
            !outboxes.is_empty()
        });
        if self.shared.is_known(&id)
            && !self.connections.values().any(|connection| connection.id == id)
        {
            self.book.mark_missing(id);
            ids::peer_id(&id)
                .into_iter()
                .for_each(|peer| self.swarm.behaviour_mut().discovery.unlist(&peer));
        }
    }

    /// Starts a new connection's link, or opens a stream for packets if it has none.
    fn take_connection(
        &mut self,
        peer: PeerId,
        connection_id: ConnectionId,
        point: &ConnectedPoint,
    ) {
        let link = self.shared.new_links.claim(peer, point);
        let Some((id, remote)) =
            ids::validator_id(&peer).zip(ids::socket_addr(point.get_remote_address()))
        else {
            return;
        };
        tracing::debug!(peer = %id, %remote, tls = link.is_some(), "connected");
        let mut connection = Connection {
            id,
            remote,
            listen_address: None,
            has_link: link.is_some(),
            inbound: JoinSet::new(),
            outbound: JoinSet::new(),
        };
        if let Some(link) = link {
            let (queue, shared) =
                (open_outbox(id, connection_id, &self.shared), self.shared.clone());
            connection.outbound.spawn(async move {
                if let Err(cause) = link.run(queue, connection_id, &shared).await {
                    _ = shared.commands.send(Command::Close { connection_id, cause });
                }
            });
        } else {
            let handler = NotifyHandler::One(connection_id);
            self.swarm.behaviour_mut().gate.open_stream(peer, handler, StreamPurpose::Packets);
        }
        self.connections.insert(connection_id, connection);
    }

    /// Gives a new stream a task. If a stream for packets fails, the whole connection is closed.
    fn take_stream(&mut self, connection_id: ConnectionId, event: StreamEvent) {
        let Some(connection) = self.connections.get_mut(&connection_id) else { return };
        let Connection { id, has_link, .. } = *connection;
        let shared = self.shared.clone();
        let close = move |shared: &Shared, cause| {
            _ = shared.commands.send(Command::Close { connection_id, cause })
        };
        // Finished tasks are removed first, so that only open streams count against the limit.
        while connection
            .inbound
            .try_join_next()
            .or_else(|| connection.outbound.try_join_next())
            .is_some()
        {}
        match event {
            StreamEvent::Failed => close(&shared, io::Error::other("it opens no stream")),
            StreamEvent::Inbound(_) if connection.inbound.len() >= MAX_INBOUND_STREAMS => {
                close(&shared, io::Error::other("it opens too many streams"));
            }
            StreamEvent::Inbound(stream) => {
                connection.inbound.spawn(async move {
                    serve_inbound(stream, id, connection_id, has_link, &shared)
                        .await
                        .unwrap_or_else(|cause| close(&shared, cause));
                });
            }
            StreamEvent::Outbound(stream, StreamPurpose::Snapshot(pieces)) => {
                connection
                    .outbound
                    .spawn(async move { _ = snapshot::fetch(stream, pieces, &shared).await });
            }
            StreamEvent::Outbound(stream, StreamPurpose::Packets) => {
                let queue = open_outbox(id, connection_id, &shared);
                connection.outbound.spawn(async move {
                    first_release::send(stream, queue, &shared)
                        .await
                        .unwrap_or_else(|cause| close(&shared, cause));
                });
                // Without this timer, a peer that never opens a stream would keep its connection for ever.
                let shared = self.shared.clone();
                connection.outbound.spawn(async move {
                    tokio::time::sleep(super::framing::IDLE_TIMEOUT).await;
                    _ = shared.commands.send(Command::GreetingDue { connection_id });
                });
            }
        }
    }
}

/// Makes this connection the one that takes the packets for `id`.
fn open_outbox(id: ValidatorId, connection_id: ConnectionId, shared: &Shared) -> Queue {
    let (outbox, queue) = Outbox::new(connection_id);
    shared.outboxes.write().entry(id).or_default().push(outbox);
    queue
}

/// Serves a stream that the peer has opened, for the purpose that its greeting names.
async fn serve_inbound(
    mut stream: Stream,
    id: ValidatorId,
    connection_id: ConnectionId,
    has_link: bool,
    shared: &Arc<Shared>,
) -> io::Result<()> {
    let hello = Hello::read(&shared.chain, &mut stream).await?;
    if hello.snapshot {
        return snapshot::serve(stream, shared.is_known(&id), shared).await;
    }
    if has_link {
        return Err(io::Error::other("it opens a stream for packets beside its link"));
    }
    _ = shared.commands.send(Command::Greeted { connection_id, port: hello.port });
    first_release::receive(stream, id, shared).await
}
