//! Starts and stops a node, for another program and for the commands `run` and `testnet` alike.
//!
//! A node owns all its threads and its own tokio runtime. It installs no signal handler and no
//! logger, and never exits the process. [`serve`] is the body of its main thread, and a [`Handle`]
//! is the way to talk to it.

mod handle;
mod pending;
mod serve;

use std::{fmt, marker::PhantomData, net::SocketAddr, num::NonZeroUsize};
use std::{path::PathBuf, thread::JoinHandle};

use crate::node::{Application, Node};
use crate::{error::Error, home::Home, mailbox::Request};
pub use handle::{Handle, Receipt};
pub use pending::Pending;
use serve::{Settings, Started};

impl<S: Application> Node<S> {
    /// Prepares to run, inside this program, the node whose folder is `home`. The folder is one that
    /// `init`, `keygen` or [`init_local`](Self::init_local) made, with the genesis in it.
    pub fn builder(&self, home: impl Into<PathBuf>) -> NodeBuilder<S> {
        let settings = Settings {
            home: Home(home.into()),
            registry: self.registry.clone(),
            serves_api: true,
            network_threads: half_of_the_cores(),
        };
        NodeBuilder { settings, state: PhantomData }
    }
}

/// How many threads carry the network by default, and how many check transactions.
pub(crate) fn half_of_the_cores() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 8))
}

/// A node that has not started yet. What is not set here comes from its `config.toml`.
#[must_use = "the node runs only once it is started"]
pub struct NodeBuilder<S> {
    settings: Settings,
    state: PhantomData<fn() -> S>,
}

impl<S: Application> NodeBuilder<S> {
    /// Serves no HTTP API, so that only this program can submit and read.
    pub fn without_api(mut self) -> Self {
        self.settings.serves_api = false;
        self
    }

    /// Sets how many threads carry the links and the HTTP API. By default it is half of the cores,
    /// from 1 to 8. The validator, its store and the checks of transactions have other threads.
    pub fn network_threads(mut self, threads: NonZeroUsize) -> Self {
        self.settings.network_threads = threads.get();
        self
    }

    /// Locks the folder, listens, opens the validator and replays its journal. It blocks meanwhile,
    /// so async code should call it through `spawn_blocking`.
    ///
    /// It never waits for a peer. A new node that must first fetch a snapshot is returned at once,
    /// and takes requests when it is [`ready`](Handle::ready).
    ///
    /// The node logs through the program's global `tracing` subscriber, if there is one, in the span
    /// that is current here.
    pub fn start(self) -> Result<RunningNode<S>, Error> {
        let (report, started) = crossbeam_channel::bounded(1);
        let span = tracing::Span::current();
        let serve = move || span.in_scope(|| serve::serve(self.settings, report));
        let thread = std::thread::Builder::new()
            .name("driver".into())
            .spawn(serve)
            .map_err(Error::System)?;
        match started.recv() {
            Ok(started) => Ok(RunningNode { started, thread: Some(thread) }),
            // Nobody can tell the thread to stop yet, so it has failed.
            Err(_) => Err(join(thread).err().unwrap_or(Error::Panicked)),
        }
    }
}

impl<S> fmt::Debug for NodeBuilder<S> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("NodeBuilder").field("home", &self.settings.home.0).finish_non_exhaustive()
    }
}

/// A node that runs inside this program. Dropping it does what [`stop`](Self::stop) does, and logs
/// any error.
#[must_use = "dropping the node stops it"]
pub struct RunningNode<S> {
    started: Started<S>,
    /// `None` once the node has been stopped.
    thread: Option<JoinHandle<Result<(), Error>>>,
}

impl<S> RunningNode<S> {
    /// A handle to submit and to read through. It does not keep the node running.
    pub fn handle(&self) -> Handle<S> {
        self.started.handle.clone()
    }

    /// Where the HTTP API listens, if it is served. This tells the port when the config gives 0.
    pub fn api_address(&self) -> Option<SocketAddr> {
        self.started.api_address
    }

    /// Stops the node, and blocks until its threads have ended and its folder and ports are free.
    /// If the node had failed by itself, this returns the cause.
    pub fn stop(mut self) -> Result<(), Error> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Result<(), Error> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        // The listeners go first. That also ends a driver's wait for the next piece of a snapshot.
        self.started.listeners.iter().for_each(|task| task.abort());
        _ = self.started.requests.send(Request::Stop);
        join(thread)
    }
}

impl<S> Drop for RunningNode<S> {
    fn drop(&mut self) {
        if let Err(error) = self.shut_down() {
            tracing::error!("{error}");
        }
    }
}

impl<S> fmt::Debug for RunningNode<S> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("RunningNode").field("handle", &self.started.handle).finish_non_exhaustive()
    }
}

fn join(thread: JoinHandle<Result<(), Error>>) -> Result<(), Error> {
    thread.join().unwrap_or(Err(Error::Panicked))
}
