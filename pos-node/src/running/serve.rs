//! A node's main thread, which wires the parts together and then becomes the driver.
//!
//! It opens the store, puts the network and the HTTP API on a runtime of the node's own, and steps
//! the validator until it is told to stop. Everything is released before the thread ends.

use std::{net::SocketAddr, sync::Arc};

use certify::ValidatorId;
use crossbeam_channel::Sender;
use epoch_compiler::{Archive, Genesis, Registry};
use tokio::{runtime, sync::watch, task::AbortHandle};
use tracing::Instrument;

use super::handle::Handle;
use crate::driver::{self, Launch};
use crate::home::{Home, read_genesis};
use crate::mailbox::{self, Mailbox, Request};
use crate::net::{Network, SnapshotSource, Wiring};
use crate::service::{LogReader, Service};
use crate::store::{DiskStore, Reader};
use crate::{api, error::Error, keys::Role, metrics::Metrics, node::Application};

/// What the program has chosen for a node.
pub(super) struct Settings {
    pub home: Home,
    pub registry: Registry,
    pub serves_api: bool,
    pub network_threads: usize,
}

/// What the main thread hands back once the node has started.
pub(super) struct Started<S> {
    pub handle: Handle<S>,
    pub api_address: Option<SocketAddr>,
    pub requests: Sender<Request>,
    /// The tasks of the network and the HTTP API.
    pub listeners: Vec<AbortHandle>,
}

/// Runs a node until it is told to stop, or fails. If it fails to start, it sends nothing to `report`.
pub(super) fn serve<S: Application>(
    settings: Settings,
    report: Sender<Started<S>>,
) -> Result<(), Error> {
    // Locals are dropped in reverse order, and the order matters here. The runtime ends, with every
    // task that reads the store, before the store unlocks the folder. `alive` goes last of all.
    let alive = watch::Sender::new(());
    let Settings { home, registry, serves_api, network_threads } = settings;
    let config = home.config()?;
    let genesis: Arc<Genesis<S>> = Arc::new(read_genesis(&home.genesis_path())?);
    let key = home.key(Role::Identity)?;
    let chain = genesis.id()?;
    let id = ValidatorId::of(&key.public());
    let mut store = DiskStore::open(&home.0, id, chain)?;
    let runtime = runtime::Builder::new_multi_thread()
        .worker_threads(network_threads)
        .thread_name("network")
        .enable_all()
        .build()
        .map_err(Error::System)?;
    let (mailbox, inbox) = mailbox::channel();
    let metrics = Metrics::new();
    // A thread that serves a read may find damage. The driver then reports it as it stops.
    let requests = mailbox.requests.clone();
    store.on_damage(move || _ = requests.send(Request::Stop));

    let wiring = Wiring {
        chain,
        driver: mailbox.clone(),
        metrics: metrics.clone(),
        peers_file: home.peers_path(),
        snapshot: snapshot_source(store.reader(), genesis.clone(), mailbox.clone()),
    };
    let (network, links) = runtime.block_on(async { Network::open(&key, &config, wiring) })?;

    // The HTTP API and the handle each have budgets of their own, so neither can starve the other.
    let new_service = || {
        let service = Service::new(mailbox.clone(), metrics.clone());
        let log = LogReader::new(store.reader(), service.clone(), genesis.params.eaac.is_some());
        (service, log)
    };
    let mut listeners = Vec::new();
    let mut api_address = None;
    if serves_api {
        let (service, log) = new_service();
        let genesis = serde_json::to_vec(&*genesis)
            .map_err(|cause| Error::file(home.genesis_path(), cause))?
            .into();
        let network = network.clone();
        let metrics = metrics.clone();
        let context = api::Context { id, chain, genesis, service, log, network, metrics };
        let (address, server) = runtime.block_on(api::open::<S>(config.api, context))?;
        api_address = Some(address);
        listeners.push(runtime.spawn(server.in_current_span()).abort_handle());
    }
    listeners.push(runtime.spawn(links.in_current_span()).abort_handle());

    let (service, log) = new_service();
    let log = Arc::new(log);
    let handle = Handle::new(id, chain, service, &log, runtime.handle(), alive.subscribe());
    let requests = mailbox.requests.clone();
    let mut started = Some(Started { handle, api_address, requests, listeners });
    let launch = Launch {
        home: &home,
        config: &config,
        id,
        genesis: &genesis,
        registry: &registry,
        store: &mut store,
        on_started: &mut || {
            if let Some(started) = started.take() {
                _ = report.send(started);
            }
        },
    };
    driver::run(launch, inbox, network, metrics)
        .inspect(|()| tracing::info!("stopped"))
        .inspect_err(|error| store.log_damaged_file(error))
}

/// Makes snapshots for new nodes, as of the last published status.
fn snapshot_source<S: Application>(
    store: Reader,
    genesis: Arc<Genesis<S>>,
    mailbox: Mailbox,
) -> Box<SnapshotSource> {
    Box::new(move |send| {
        let Some(last) = mailbox.status.borrow().as_ref().map(|it| it.sequence) else { return };
        let sent = Archive::new(&store, last).snapshot(&genesis, send);
        sent.unwrap_or_else(|cause| tracing::warn!("cannot serve a snapshot: {cause}"));
    })
}
