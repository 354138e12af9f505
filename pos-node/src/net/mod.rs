//! The links to other nodes: TLS over TCP, with libp2p to manage the connections and Kademlia to find addresses.
//!
//! The driver sends packets through [`Network`], and those that arrive go to its [`Mailbox`]. A packet
//! that finds no link or no room is dropped, since the validator repeats whatever matters.
//!
//! A peer is *known* if it is a member of this epoch or the last, or a bootstrap node. Any other is a
//! *guest*. Guests share small budgets of their own, so they cannot crowd out the known peers. What a
//! known peer may queue follows its [`Share`] of the weight.
//!
//! | module | its job |
//! | --- | --- |
//! | [`switchboard`] | Runs libp2p. It asks [`book`] and [`discovery`] whom to dial, and [`gate`] whom to let in |
//! | [`transport`], [`tls`] | Authenticate a new connection |
//! | [`link`] | Carries packets on it, from an [`outbox`] to the peer's [`intake`] |
//! | [`mux`], [`handler`] | Give it streams, for discovery and for a [`snapshot`] |
//! | [`first_release`] | Stands in for TLS and the link if the peer knows neither |

mod book;
mod discovery;
mod first_release;
mod framing;
mod gate;
mod handler;
mod ids;
mod intake;
mod link;
mod mux;
mod outbox;
mod snapshot;
mod switchboard;
#[cfg(test)]
mod tests;
mod tls;
mod transport;

use std::collections::{BTreeMap, BTreeSet};
use std::{io, path::PathBuf, sync::Arc};

use certify::{Members, SecretKey, ValidatorId};
use epoch_compiler::{ChainId, Parcel};
use libp2p::identity::Keypair;
use libp2p::swarm::{self, Swarm};
use parking_lot::RwLock;
use tokio::sync::{Semaphore, mpsc};

use crate::budget::{Budget, Lease, Quotas, Share, Shares};
use crate::{config::Config, error::Error, mailbox::Mailbox, metrics::Metrics};
use outbox::{Message, Outbox};
pub(crate) use snapshot::SnapshotSource;
use switchboard::{Behaviour, Command, Switchboard};

/// The bytes that all guests together may have queued, in each direction.
const MAX_GUESTS_QUEUED_BYTES: usize = 24 << 20;
/// Each guest has this much room of its own in each direction, so that other guests cannot silence it
/// by using up the budget that they all share.
const GUEST_RESERVE: usize = 256 << 10;
/// The bytes that one connection of a guest may have received and not read.
const MAX_UNREAD_BYTES_OF_GUEST: usize = 1 << 20;
const MAX_CONCURRENT_SNAPSHOTS: usize = 2;

/// What the network needs of the rest of the node.
pub(crate) struct Wiring {
    pub chain: ChainId,
    pub driver: Mailbox,
    pub metrics: Metrics,
    pub snapshot: Box<SnapshotSource>,
    pub peers_file: PathBuf,
}

/// The state that the driver, the switchboard and the tasks of the connections all use.
struct Shared {
    id: ValidatorId,
    chain: ChainId,
    /// The port that peers should dial to reach this node.
    port: u16,
    driver: Mailbox,
    metrics: Metrics,
    commands: mpsc::UnboundedSender<Command>,
    bootstrap: Vec<ValidatorId>,
    known: RwLock<Shares>,
    /// One outbox for each connection to a peer. Packets go to the newest, which is last.
    outboxes: RwLock<BTreeMap<ValidatorId, Vec<Outbox>>>,
    new_links: transport::NewLinks,
    from_known: Quotas,
    to_known: Quotas,
    from_guests: Budget,
    /// The sum of what guests have queued in their own reserves, including guests that have left.
    guests_reserves: Budget,
    to_guests: Budget,
    snapshot: Box<SnapshotSource>,
    snapshots_for_guests: Arc<Semaphore>,
    snapshots_for_known: Arc<Semaphore>,
}

impl Shared {
    fn is_known(&self, id: &ValidatorId) -> bool {
        self.share(id).is_some()
    }

    /// `None` for a guest.
    fn share(&self, id: &ValidatorId) -> Option<Share> {
        self.known.read().of(id)
    }

    /// The bytes that one connection of this peer may have received and not read. It changes with the epoch.
    fn max_unread(&self, id: &ValidatorId) -> usize {
        self.share(id).map_or(MAX_UNREAD_BYTES_OF_GUEST, |share| share.room(mux::MAX_WINDOW))
    }
}

fn lease_guest_reserve(len: usize, reserve: &Budget) -> Option<Lease> {
    reserve.try_lease(len).filter(|_| len <= GUEST_RESERVE)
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
            known: RwLock::new(Shares::new([], &bootstrap)),
            bootstrap,
            outboxes: RwLock::default(),
            new_links: transport::NewLinks::default(),
            from_known: Quotas::new(intake::MAX_INCOMING_BYTES),
            to_known: Quotas::new(outbox::MAX_OUTGOING_BYTES),
            from_guests: Budget::new(MAX_GUESTS_QUEUED_BYTES),
            // Each guest may have two connections, with up to two streams for packets on each.
            guests_reserves: Budget::new(4 * config.max_guests().max(1) * GUEST_RESERVE),
            to_guests: Budget::new(MAX_GUESTS_QUEUED_BYTES),
            snapshot: wiring.snapshot,
            snapshots_for_guests: Arc::new(Semaphore::new(MAX_CONCURRENT_SNAPSHOTS)),
            snapshots_for_known: Arc::new(Semaphore::new(MAX_CONCURRENT_SNAPSHOTS)),
        });
        let mut swarm = new_swarm(key, &shared, config.max_guests()).map_err(Error::System)?;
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
    pub fn send(&self, parcels: impl IntoIterator<Item = impl Into<Parcel>>) {
        let outboxes = self.0.outboxes.read();
        for Parcel { to, head, payload, .. } in parcels.into_iter().map(Into::into) {
            let Some(outbox) = outboxes.get(&to).and_then(|outboxes| outboxes.last()) else {
                continue;
            };
            if outbox.push(to, Message { head, payload }, &self.0).is_none() {
                self.0.metrics.dropped_packets.inc();
            }
        }
    }

    /// Makes the members of these committees the known peers, besides the bootstrap nodes.
    pub fn set_members<'a>(&self, committees: impl Iterator<Item = &'a Members>) {
        let weights = committees.map(|members| {
            members.committee().members().map(|(_, id, weight)| (*id, weight.0)).collect()
        });
        self.set_known(Shares::new(weights, &self.0.bootstrap));
    }

    fn set_known(&self, known: Shares) {
        if *self.0.known.read() != known {
            for quotas in [&self.0.from_known, &self.0.to_known] {
                quotas.keep_only(|id| known.of(id).is_some());
            }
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

fn new_swarm(
    key: &SecretKey,
    shared: &Arc<Shared>,
    max_guests: usize,
) -> io::Result<Swarm<Behaviour>> {
    let keypair = Keypair::ed25519_from_bytes(*key.seed()).map_err(io::Error::other)?;
    let peer = keypair.public().to_peer_id();
    let gate = gate::Gate::new(shared.clone(), max_guests);
    let transport = transport::new(key, &keypair, shared.clone())?;
    let config = swarm::Config::with_tokio_executor()
        .with_max_negotiating_inbound_streams(mux::MAX_STREAMS / 2);
    Ok(Swarm::new(
        transport,
        Behaviour { gate, discovery: discovery::Discovery::new(peer) },
        peer,
        config,
    ))
}
