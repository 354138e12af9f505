//! The commands `run` and `testnet`, which run nodes until a signal comes.
//!
//! They start nodes as any program would, through [`Node::builder`], and add what belongs to a process:
//! signal handlers and a logger.

use std::{num::NonZeroUsize, path::PathBuf};

use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};
use tracing::{Level, Span};
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use super::error::CommandError;
use super::local::{Local, homes_in};
use super::print;
use crate::node::{Application, Node};
use crate::running::{NodeBuilder, half_of_the_cores};
use crate::{error::Error, home::Home};

#[derive(Args)]
pub(super) struct Run {
    /// The node's folder
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
}

impl Run {
    pub fn run<S: Application>(&self, node: &Node<S>) -> Result<(), CommandError> {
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
    pub fn run<S: Application>(&self, node: &Node<S>) -> Result<(), CommandError> {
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

/// Runs the nodes until a signal comes. If one fails, all are stopped, and its error is returned.
fn run_all<S: Application>(node: &Node<S>, homes: Vec<Home>) -> Result<(), CommandError> {
    start_logging()?;
    // This runtime only waits for signals and for the nodes, each of which has its own.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build();
    Ok(runtime.map_err(Error::System)?.block_on(run_until_signal(node, homes))?)
}

async fn run_until_signal<S: Application>(node: &Node<S>, homes: Vec<Home>) -> Result<(), Error> {
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::System)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(Error::System)?;
    // By default, a write past the limit on a file's size kills the process. With a handler it fails
    // like a write to a full disk, and the node can say why it stops.
    let _file_size = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()));

    let count = homes.len();
    let threads = NonZeroUsize::new(half_of_the_cores() / count).unwrap_or(NonZeroUsize::MIN);
    let stop = watch::Sender::new(());
    let mut nodes = JoinSet::new();
    for (number, Home(home)) in homes.into_iter().enumerate() {
        let span = if count > 1 { tracing::info_span!("node", number) } else { Span::none() };
        nodes.spawn(run_one(node.builder(home).network_threads(threads), span, stop.subscribe()));
    }
    let first_to_end = tokio::select! {
        _ = interrupt.recv() => None,
        _ = terminate.recv() => None,
        ended = nodes.join_next() => ended.map(|ended| ended.unwrap_or(Err(Error::Panicked))),
    };
    drop(stop);
    first_to_end.into_iter().chain(nodes.join_all().await).collect()
}

/// Runs one node until it fails, or the sender of `stop` is dropped.
async fn run_one<S: Application>(
    builder: NodeBuilder<S>,
    span: Span,
    mut stop: watch::Receiver<()>,
) -> Result<(), Error> {
    let started = spawn_blocking(move || span.in_scope(|| builder.start())).await;
    let node = started.unwrap_or(Err(Error::Panicked))?;
    tokio::select! {
        _ = stop.changed() => {}
        _ = node.handle().stopped() => {}
    }
    spawn_blocking(|| node.stop()).await.unwrap_or(Err(Error::Panicked))
}

fn start_logging() -> Result<(), CommandError> {
    let filter = match std::env::var("RUST_LOG").ok().filter(|directives| !directives.is_empty()) {
        Some(directives) => directives
            .parse()
            .map_err(|cause| CommandError::Refused(format!("RUST_LOG: {cause}")))?,
        None => Targets::new().with_default(Level::INFO).with_targets(
            ["libp2p", "yamux"].map(|name| (name, tracing::level_filters::LevelFilter::OFF)),
        ),
    };
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    // This fails if a team's binary has set up a logger already, and that one is then used.
    _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
    Ok(())
}
