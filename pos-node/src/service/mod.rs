//! What a node does for its clients, whichever way they come.
//!
//! The HTTP API and the library's [`Handle`](crate::Handle) are both thin layers over this module,
//! so they give the same guarantees. [`Service`] asks the driver, and [`LogReader`] reads the store
//! without holding the driver up.

mod error;
mod log;

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use bytes::Bytes;
use crossbeam_channel::Sender;
use tokio::sync::{oneshot, watch};

use crate::budget::{Budget, Lease};
use crate::mailbox::{Mailbox, Outcome, Request, Submission, Until};
use crate::{metrics::Metrics, status::Status};
pub use error::RequestError;
pub use log::LogEntry;
pub(crate) use log::{LogReader, serialize_kind, visit_page};

/// The memory that all waiting clients together may take.
const MAX_WAITING_BYTES: usize = 32 << 20;
/// Roughly the memory that it takes to wait for one transaction.
const BYTES_PER_WAITING_TRANSACTION: usize = 160;

/// Sends clients' requests to the driver.
///
/// Each method queues its request before it returns, so submissions keep the order of the calls. The
/// futures only wait for the answers, and need no particular runtime.
#[derive(Clone)]
pub(crate) struct Service {
    mailbox: Mailbox,
    metrics: Metrics,
    /// The same transaction can be submitted again and again while it is pending, so the pool's
    /// limit does not limit the clients that wait. This does.
    waiting: Budget,
}

impl Service {
    pub fn new(mailbox: Mailbox, metrics: Metrics) -> Self {
        Self { mailbox, metrics, waiting: Budget::new(MAX_WAITING_BYTES) }
    }

    pub fn status(&self) -> Result<Status, RequestError> {
        self.mailbox.status.has_changed().map_err(|_| RequestError::Stopped)?;
        self.mailbox.status.borrow().clone().ok_or(RequestError::Starting)
    }

    /// Waits for a status that meets `condition`. It looks again at each new checkpoint or epoch.
    pub fn status_when<F: Fn(&Status) -> bool>(
        &self,
        condition: F,
    ) -> impl Future<Output = Result<Status, RequestError>> + use<F> {
        let mut statuses = self.mailbox.status.clone();
        async move {
            statuses.has_changed().map_err(|_| RequestError::Stopped)?;
            let met =
                statuses.wait_for(move |status| status.as_ref().is_some_and(&condition)).await;
            met.ok().and_then(|status| status.clone()).ok_or(RequestError::Stopped)
        }
    }

    /// Gives one outcome for each transaction. `bytes_lease` must cover their bytes.
    pub fn submit(
        &self,
        transactions: Vec<Bytes>,
        until: Until,
        bytes_lease: Lease,
    ) -> impl Future<Output = Result<Vec<Outcome>, RequestError>> + use<> {
        let answer = self.ask(&self.mailbox.submissions, |reply| {
            let cost = transactions.len() * BYTES_PER_WAITING_TRANSACTION;
            let waiting_lease = self.waiting.try_lease(cost).ok_or(RequestError::Busy)?;
            Ok(Submission { transactions, until, reply, bytes_lease, waiting_lease })
        });
        let metrics = self.metrics.clone();
        async move {
            let outcomes = answer.receive().await?;
            metrics.refused.inc_by(outcomes.iter().filter(|it| it.is_err()).count() as u64);
            Ok(outcomes)
        }
    }

    /// Runs `read` on the driver's thread, between two steps. `S` must be the node's stake function.
    /// If `read` panics, the panic moves to whoever waits for the answer, and the node goes on.
    pub fn read_state<S: 'static, T: Send + 'static, F: FnOnce(&S) -> T + Send + 'static>(
        &self,
        read: F,
    ) -> impl Future<Output = Result<T, RequestError>> + use<S, T, F> {
        let answer = self.ask(&self.mailbox.requests, |reply| {
            Ok(Request::ReadState(Box::new(move |state: &dyn Any| {
                let state = state.downcast_ref().expect("a node has one stake function");
                let result = catch_unwind(AssertUnwindSafe(|| read(state)));
                Box::new(|| _ = reply.send(result))
            })))
        });
        async { Ok(answer.receive().await?.unwrap_or_else(|panic| resume_unwind(panic))) }
    }

    /// The status once every step that has begun has been published.
    async fn status_after_step(&self) -> Result<Status, RequestError> {
        self.ask(&self.mailbox.requests, |reply| Ok(Request::Barrier(reply))).receive().await?;
        self.status()
    }

    fn ask<R, T>(
        &self,
        queue: &Sender<R>,
        request: impl FnOnce(oneshot::Sender<T>) -> Result<R, RequestError>,
    ) -> Answer<T> {
        let (reply, answer) = oneshot::channel();
        // A driver that is still fetching a snapshot would drop the request, so the status comes first.
        let sent = self
            .status()
            .and_then(|_| queue.send(request(reply)?).map_err(|_| RequestError::Stopped));
        Answer { reply: sent.map(|()| answer), status: self.mailbox.status.clone() }
    }
}

struct Answer<T> {
    /// Where the driver's answer will arrive, or why the request was not sent.
    reply: Result<oneshot::Receiver<T>, RequestError>,
    status: watch::Receiver<Option<Status>>,
}

impl<T> Answer<T> {
    async fn receive(self) -> Result<T, RequestError> {
        // The driver drops requests when it stops, and when it goes back to fetching a snapshot.
        self.reply?.await.map_err(|_| {
            let is_starting = self.status.has_changed().is_ok() && self.status.borrow().is_none();
            if is_starting { RequestError::Starting } else { RequestError::Stopped }
        })
    }
}
