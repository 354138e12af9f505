//! One node, from its folder to its end.

use std::sync::Arc;

use certify::ValidatorId;
use epoch_compiler::{Archive, Genesis, Registry};
use tokio::sync::oneshot;
use tracing::Instrument;

use crate::api::{self, Metrics};
use crate::driver::{self, Launch, Request};
use crate::home::{Home, read_genesis};
use crate::keys::Role;
use crate::net::{Network, Wiring};
use crate::store::{DiskStore, Owner};
use crate::{Application, error::Error};

/// Runs the node in `home` until `stop` resolves, or it fails.
pub(crate) async fn serve<S: Application>(
    home: Home,
    registry: Registry,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let config = home.config()?;
    let _lock = home.lock()?;
    let genesis: Arc<Genesis<S>> = Arc::new(read_genesis(&home.genesis_path())?);
    let (key, chain) = (home.key(Role::Identity)?, genesis.id()?);
    let id = ValidatorId::of(&key.public());
    let store = DiskStore::open(&home.0, Owner { id, chain }, None)?;
    let ((handle, inbox), metrics) = (driver::channel(), Metrics::new());

    let (reader, status, served) = (store.reader(), handle.status.clone(), genesis.clone());
    let wiring = Wiring {
        chain,
        driver: handle.clone(),
        metrics: metrics.clone(),
        peers_file: home.peers_path(),
        snapshot: Box::new(move |send| {
            let Some(last) = status.borrow().as_ref().map(|status| status.sequence) else { return };
            let sent = Archive::new(&reader, last).snapshot(&served, send);
            sent.unwrap_or_else(|cause| tracing::warn!("cannot serve a snapshot: {cause}"));
        }),
    };
    let (network, links) = Network::open(&key, &config, wiring)?;
    let context = api::Context {
        id,
        chain,
        eaac: genesis.params.eaac.is_some(),
        genesis: serde_json::to_vec(&*genesis)
            .map_err(|cause| Error::file(home.genesis_path(), cause))?
            .into(),
        driver: handle.clone(),
        reader: store.reader(),
        network: network.clone(),
        metrics: metrics.clone(),
    };
    let api = api::open(config.api, context).await?;
    let tasks = [tokio::spawn(links.in_current_span()), tokio::spawn(api.in_current_span())];

    let (launch, span) =
        (Launch { home, config, id, genesis, registry, store }, tracing::Span::current());
    let (report, mut ended) = oneshot::channel();
    let run =
        move || _ = report.send(span.in_scope(|| driver::run(launch, inbox, network, metrics)));
    std::thread::Builder::new().name("driver".into()).spawn(run).map_err(Error::System)?;
    let outcome = tokio::select! {
        outcome = &mut ended => outcome,
        () = stop => {
            tasks.iter().for_each(|task| task.abort());
            _ = handle.requests.send(Request::Stop);
            ended.await.inspect(|_| tracing::info!("stopped"))
        }
    };
    tasks.iter().for_each(|task| task.abort());
    outcome.unwrap_or_else(|_| Err(Error::Refused("the validator panicked".into())))
}
