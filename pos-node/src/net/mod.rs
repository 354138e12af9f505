//! The links to other nodes: libp2p over TCP, with Noise for encryption, Yamux for streams and Kademlia
//! for finding addresses.
//!
//! The driver sends packets through [`Network`], and those that arrive go to its [`Mailbox`]. A packet
//! that finds no link or no room is dropped, since the validator repeats whatever matters.
//!
//! A peer is *known* if it is a member of this epoch or the last, or a bootstrap node. Any other is a
//! *guest*. Guests share small budgets of their own, so they cannot crowd out the known peers.
//!
//! [`switchboard`] runs libp2p. It asks [`book`] whom to dial and [`gate`] whom to let in, gets streams
//! from each connection's [`handler`], and gives them to [`link`] or [`snapshot`].

mod book;
mod framing;
mod gate;
mod handler;
mod ids;
mod link;
mod snapshot;
mod switchboard;

use std::collections::{BTreeMap, BTreeSet};
use std::{io, num::NonZeroUsize, path::PathBuf, sync::Arc, time::Duration};

use certify::{Members, SecretKey, ValidatorId};
use epoch_compiler::{ChainId, Packet};
use libp2p::core::upgrade::Version;
use libp2p::swarm::{self, Swarm};
use libp2p::{StreamProtocol, Transport, identity::Keypair, kad, noise, tcp, yamux};
use parking_lot::RwLock;
use tokio::sync::{Semaphore, mpsc};

use crate::{budget::Budget, config::Config, error::Error, mailbox::Mailbox, metrics::Metrics};
pub(crate) use snapshot::SnapshotSource;
use switchboard::{Behaviour, Command, Switchboard};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_STREAMS_PER_CONNECTION: usize = 24;
/// The bytes that all guests together may have queued, in each direction.
const MAX_GUESTS_QUEUED_BYTES: usize = 24 << 20;
const MAX_CONCURRENT_SNAPSHOTS: usize = 2;
/// A bucket this large holds every known peer, so one answer from any peer can find any other.
const BUCKET_SIZE: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

/// What the network needs of the rest of the node.
pub(crate) struct Wiring {
    pub chain: ChainId,
    pub driver: Mailbox,
    pub metrics: Metrics,
    pub snapshot: Box<SnapshotSource>,
    pub peers_file: PathBuf,
}

/// The state that the driver, the switchboard and the tasks of the streams all use.
struct Shared {
    id: ValidatorId,
    chain: ChainId,
    /// The port that peers should dial to reach this node.
    port: u16,
    driver: Mailbox,
    metrics: Metrics,
    commands: mpsc::UnboundedSender<Command>,
    bootstrap: Vec<ValidatorId>,
    known: RwLock<BTreeSet<ValidatorId>>,
    /// One outbox for each connection to a peer. Packets go to the newest, which is last.
    outboxes: RwLock<BTreeMap<ValidatorId, Vec<link::Outbox>>>,
    from_guests: Budget,
    to_guests: Budget,
    snapshot: Box<SnapshotSource>,
    snapshots_for_guests: Arc<Semaphore>,
    snapshots_for_known: Arc<Semaphore>,
}

impl Shared {
    fn is_known(&self, id: &ValidatorId) -> bool {
        self.known.read().contains(id)
    }
}

/// The way for the rest of the node to use the links. No method blocks on the network.
#[derive(Clone)]
pub(crate) struct Network(Arc<Shared>);

impl Network {
    /// Starts to listen, and must be called on a tokio runtime. The returned future runs the network
    /// until it is dropped.
    pub fn open(
        key: &SecretKey,
        config: &Config,
        wiring: Wiring,
    ) -> Result<(Self, impl Future<Output = ()> + use<>), Error> {
        let id = ValidatorId::of(&key.public());
        let (commands, received) = mpsc::unbounded_channel();
        let refused = |reason: String| Error::Listen { address: config.listen, reason };
        // libp2p binds with SO_REUSEPORT, so it would silently share the port with another node. A plain
        // bind first shows whether the port is free.
        let probe =
            std::net::TcpListener::bind(config.listen).and_then(|listener| listener.local_addr());
        let listen = probe.map_err(|cause| refused(cause.to_string()))?;
        let bootstrap: Vec<_> = config.bootstrap.iter().map(|contact| contact.id).collect();
        let shared = Arc::new(Shared {
            id,
            chain: wiring.chain,
            port: config.advertised_port.map_or(listen.port(), u16::from),
            driver: wiring.driver,
            metrics: wiring.metrics,
            commands,
            known: RwLock::new(bootstrap.iter().copied().collect()),
            bootstrap,
            outboxes: RwLock::default(),
            from_guests: Budget::new(MAX_GUESTS_QUEUED_BYTES),
            to_guests: Budget::new(MAX_GUESTS_QUEUED_BYTES),
            snapshot: wiring.snapshot,
            snapshots_for_guests: Arc::new(Semaphore::new(MAX_CONCURRENT_SNAPSHOTS)),
            snapshots_for_known: Arc::new(Semaphore::new(MAX_CONCURRENT_SNAPSHOTS)),
        });
        let mut swarm = new_swarm(key, gate::Gate::new(shared.clone(), config.max_guests()))
            .map_err(Error::System)?;
        swarm.listen_on(ids::multiaddr(listen)).map_err(|cause| refused(format!("{cause:?}")))?;
        tracing::info!("listening as {id}@{listen}");
        let switchboard = Switchboard::new(
            swarm,
            shared.clone(),
            book::AddressBook::open(wiring.peers_file)?,
            &config.bootstrap,
        );
        Ok((Self(shared), switchboard.run(received)))
    }

    /// Queues packets to be sent. One is dropped if its peer is not connected, or has too much queued.
    pub fn send(&self, packets: Vec<Packet>) {
        let outboxes = self.0.outboxes.read();
        for Packet { to, bytes, .. } in packets {
            let Some(outbox) = outboxes.get(&to).and_then(|outboxes| outboxes.last()) else {
                continue;
            };
            let guests_budget = (!self.0.is_known(&to)).then_some(&self.0.to_guests);
            if outbox.push(bytes, guests_budget).is_none() {
                self.0.metrics.dropped_packets.inc();
            }
        }
    }

    /// Makes the members of these committees the known peers, besides the bootstrap nodes.
    pub fn set_members<'a>(&self, committees: impl Iterator<Item = &'a Members>) {
        let members =
            committees.flat_map(|members| members.committee().members().map(|(_, id, _)| *id));
        let known: BTreeSet<_> = members.chain(self.0.bootstrap.iter().copied()).collect();
        if *self.0.known.read() != known {
            *self.0.known.write() = known;
            _ = self.0.commands.send(Command::KnownPeersChanged);
        }
    }

    pub fn connected(&self) -> BTreeSet<ValidatorId> {
        self.0.outboxes.read().keys().copied().collect()
    }

    /// Asks `peer` for a snapshot. The channel closes when the peer has finished, or if the link fails.
    pub fn fetch_snapshot(&self, peer: ValidatorId) -> mpsc::Receiver<Vec<u8>> {
        let (sender, pieces) = mpsc::channel(1);
        _ = self.0.commands.send(Command::FetchSnapshot { peer, pieces: sender });
        pieces
    }
}

fn new_swarm(key: &SecretKey, gate: gate::Gate) -> io::Result<Swarm<Behaviour>> {
    let keypair = Keypair::ed25519_from_bytes(*key.seed()).map_err(io::Error::other)?;
    let peer = keypair.public().to_peer_id();
    let mut multiplexer = yamux::Config::default();
    multiplexer.set_max_num_streams(MAX_STREAMS_PER_CONNECTION);
    let transport = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(&keypair).map_err(io::Error::other)?)
        .multiplex(multiplexer)
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    // Kademlia only finds addresses here. It stores no records, and the switchboard fills its table.
    let mut config = kad::Config::new(StreamProtocol::new("/pos/kad/1"));
    config
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_kbucket_size(BUCKET_SIZE)
        .set_record_filtering(kad::StoreInserts::FilterBoth)
        .set_periodic_bootstrap_interval(None)
        .set_query_timeout(HANDSHAKE_TIMEOUT * 2);
    let mut kad = kad::Behaviour::with_config(peer, kad::store::MemoryStore::new(peer), config);
    kad.set_mode(Some(kad::Mode::Server));
    let config = swarm::Config::with_tokio_executor()
        .with_max_negotiating_inbound_streams(MAX_STREAMS_PER_CONNECTION / 2);
    Ok(Swarm::new(transport, Behaviour { gate, kad }, peer, config))
}
