//! The way for a program to submit to, and read from, a node that runs inside it.
//!
//! It is to [`service`](crate::service) what the HTTP API is, with Rust types in place of JSON.

use std::sync::{Arc, Weak};
use std::{fmt, marker::PhantomData};

use certify::ValidatorId;
use epoch_compiler::{ChainId, Refusal};
use log_core::{Batch, Digest, Position};
use tokio::{runtime, sync::watch};

use super::pending::Pending;
use crate::mailbox::{Accepted, Until};
use crate::service::{LogEntry, LogReader, RequestError, Service, visit_page};
use crate::{budget::Budget, node::Application, status::Status};

/// The bytes of submitted transactions that may be queued for the driver.
const MAX_QUEUED_BYTES: usize = 32 << 20;

/// Submits to a [`RunningNode`](crate::RunningNode), and reads from it, on any thread.
///
/// A request is under way as soon as its method returns a [`Pending`], which can be awaited or
/// waited for. Clones are cheap. Once the node has stopped, requests fail with
/// [`RequestError::Stopped`].
pub struct Handle<S> {
    shared: Arc<Shared>,
    state: PhantomData<fn() -> S>,
}

struct Shared {
    id: ValidatorId,
    chain: ChainId,
    service: Service,
    queued_bytes: Budget,
    /// Weak, and upgraded only on the node's runtime, so that a handle which outlives its node does
    /// not keep the store's files open.
    log: Weak<LogReader>,
    runtime: runtime::Handle,
    /// Nothing is ever sent on it. It closes when the node has released everything.
    alive: watch::Receiver<()>,
}

/// Where a transaction became final.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The transaction's id.
    pub id: Digest,
    /// Its place in the log.
    pub position: Position,
}

impl<S: Application> Handle<S> {
    pub(super) fn new(
        id: ValidatorId,
        chain: ChainId,
        service: Service,
        log: &Arc<LogReader>,
        runtime: &runtime::Handle,
        alive: watch::Receiver<()>,
    ) -> Self {
        let shared = Shared {
            id,
            chain,
            service,
            queued_bytes: Budget::new(MAX_QUEUED_BYTES),
            log: Arc::downgrade(log),
            runtime: runtime.clone(),
            alive,
        };
        Self { shared: Arc::new(shared), state: PhantomData }
    }

    /// The node's id, which is also that of its account.
    pub fn id(&self) -> ValidatorId {
        self.shared.id
    }

    /// The chain's id, which a ledger transaction is signed for.
    pub fn chain(&self) -> ChainId {
        self.shared.chain
    }

    /// Submits a transaction, and gives its id once it is durable at this node. It will then be
    /// finalized, even after a crash, as long as the node comes back.
    ///
    /// The node takes transactions in the order of the calls, and refuses an empty one. Submitting
    /// one again does no harm while it is within the chain's window of recent entries.
    pub fn submit(&self, transaction: impl Into<Vec<u8>>) -> Pending<Digest> {
        let accepted = self.offer(transaction.into(), Until::Durable);
        Pending::new(async { Ok(accepted.await?.id) })
    }

    /// The same as [`submit`](Self::submit), but it answers once the transaction is final. That
    /// takes a quorum, so the wait has no limit while the chain is stalled.
    pub fn finalize(&self, transaction: impl Into<Vec<u8>>) -> Pending<Receipt> {
        let accepted = self.offer(transaction.into(), Until::Final);
        Pending::new(async {
            let Accepted { id, position } = accepted.await?;
            Ok(Receipt { id, position: position.expect("the driver answers once it is final") })
        })
    }

    /// Where the node stands now. It covers every [`Receipt`] that the node has given.
    pub fn status(&self) -> Result<Status, RequestError> {
        self.shared.service.status()
    }

    /// Reads up to `limit` entries of the final log, starting at `from`.
    ///
    /// A page also ends at 10,000 entries or about 1 MiB, so read on until one is empty. Watch
    /// [`Status::recoveries`] for entries that a recovery from a fork or a relaunch has undone.
    pub fn entries(&self, from: Position, limit: usize) -> Pending<Vec<LogEntry>> {
        let shared = self.shared.clone();
        let read = self.shared.runtime.spawn(async move {
            let status = shared.service.status()?;
            let log = shared.log.upgrade().ok_or(RequestError::Stopped)?;
            let page = log.read_at(&status, move |archive| {
                let mut entries = Vec::new();
                visit_page(archive, from, limit, |entry| entries.push(entry.into_owned()))?;
                Ok(entries)
            });
            page.await
        });
        Pending::new(async { read.await.unwrap_or(Err(RequestError::Stopped)) })
    }

    /// Waits until the log has an entry at `position`, and gives the status then. With
    /// [`entries`](Self::entries), this follows the log without polling.
    pub fn reached(&self, position: Position) -> Pending<Status> {
        Pending::new(self.shared.service.status_when(move |status| status.head.len > position.0))
    }

    /// Gives what `read` makes of the stake function's state after the final log.
    ///
    /// `read` runs on the validator's thread and holds up consensus, so it should only copy out what
    /// it needs, and must never wait for the node. If it panics, the panic is passed to whoever waits
    /// for the answer, and the node goes on.
    pub fn read_state<T: Send + 'static>(
        &self,
        read: impl FnOnce(&S) -> T + Send + 'static,
    ) -> Pending<T> {
        Pending::new(self.shared.service.read_state(read))
    }

    /// Waits until the node takes requests. Only a node that starts from a snapshot needs this: it is
    /// ready once it has caught up with its peers.
    pub fn ready(&self) -> Pending<Status> {
        Pending::new(self.shared.service.status_when(|status| !status.joining))
    }

    /// Waits until the node has stopped, whether it was told to or has failed.
    /// [`RunningNode::stop`](crate::RunningNode::stop) then gives the cause.
    pub fn stopped(&self) -> Pending<()> {
        let mut alive = self.shared.alive.clone();
        Pending::new(async move {
            _ = alive.changed().await;
            Ok(())
        })
    }

    fn offer(&self, transaction: Vec<u8>, until: Until) -> Pending<Accepted> {
        let lease = match transaction.len() {
            0 => Err(Refusal::Invalid("it is empty".into()).into()),
            len if len > Batch::MAX_PAYLOAD => Err(Refusal::TooLarge.into()),
            len => self.shared.queued_bytes.try_lease(len).ok_or(RequestError::Busy),
        };
        let outcomes =
            lease.map(|lease| self.shared.service.submit(vec![transaction.into()], until, lease));
        Pending::new(async { Ok(outcomes?.await?.remove(0)?) })
    }
}

impl<S> Clone for Handle<S> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), state: PhantomData }
    }
}

impl<S> fmt::Debug for Handle<S> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Handle").field("id", &self.shared.id).finish_non_exhaustive()
    }
}
