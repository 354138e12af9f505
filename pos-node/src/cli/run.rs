//! Running nodes until a signal comes.

use std::path::PathBuf;

use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio::{sync::watch, task::JoinSet};
use tracing::{Instrument, Level, Span};
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use super::local::{Local, homes_in};
use super::print;
use crate::{Application, Node, error::Error, home::Home, serve::serve};

#[derive(Args)]
pub(super) struct Run {
    /// The node's folder
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
}

impl Run {
    pub fn run<S: Application>(&self, node: &Node<S>) -> Result<(), Error> {
        run_all(node, vec![Home(self.home.clone())])
    }
}

#[derive(Args)]
#[command(after_help = "A folder that holds a chain already is resumed as it is.")]
pub(super) struct Testnet {
    #[command(flatten)]
    local: Local,
}

impl Testnet {
    pub fn run<S: Application>(&self, node: &Node<S>) -> Result<(), Error> {
        let mut homes = homes_in(&self.local.dir);
        if homes.is_empty() {
            homes = self.local.create(node)?;
        } else {
            print(format_args!(
                "Resuming the chain in {}, as it was made: flags for a new chain are ignored. Give another --dir for one.",
                self.local.dir.display()
            ));
        }
        for home in &homes {
            print(format_args!("{}  {}", home.0.display(), home.config()?.api_url()));
        }
        run_all(node, homes)
    }
}

/// If one fails, all stop.
fn run_all<S: Application>(node: &Node<S>, homes: Vec<Home>) -> Result<(), Error> {
    start_logging()?;
    let workers =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 8));
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .thread_name("network")
        .enable_all()
        .build();
    runtime.map_err(Error::System)?.block_on(async {
        let [interrupt, terminate] = [SignalKind::interrupt(), SignalKind::terminate()].map(signal);
        let (mut interrupt, mut terminate) =
            (interrupt.map_err(Error::System)?, terminate.map_err(Error::System)?);
        // A write past the limit on a file's size then fails like one to a full disk, and does not kill the process.
        let _file_size = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()));
        let (stop, mut nodes, several) = (watch::Sender::new(()), JoinSet::new(), homes.len() > 1);
        for (number, home) in homes.into_iter().enumerate() {
            let (mut stopped, span) = (
                stop.subscribe(),
                if several { tracing::info_span!("node", number) } else { Span::none() },
            );
            let stopped = async move { _ = stopped.changed().await };
            nodes.spawn(serve::<S>(home, node.registry.clone(), stopped).instrument(span));
        }
        let first = tokio::select! {
            _ = interrupt.recv() => None,
            _ = terminate.recv() => None,
            ended = nodes.join_next() => ended,
        };
        drop(stop);
        let first =
            first.map(|ended| ended.unwrap_or_else(|panic| Err(Error::Refused(panic.to_string()))));
        first.into_iter().chain(nodes.join_all().await).collect()
    })
}

fn start_logging() -> Result<(), Error> {
    let filter = match std::env::var("RUST_LOG").ok().filter(|wishes| !wishes.is_empty()) {
        Some(wishes) => {
            wishes.parse().map_err(|cause| Error::Refused(format!("RUST_LOG: {cause}")))?
        }
        None => Targets::new().with_default(Level::INFO).with_targets(
            ["libp2p", "yamux"].map(|name| (name, tracing::level_filters::LevelFilter::OFF)),
        ),
    };
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    // A team's binary may have set up its own.
    _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
    Ok(())
}
