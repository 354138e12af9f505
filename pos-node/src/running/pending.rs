//! The answer to a handle's request, in a form that suits both blocking and async callers.

use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use std::{fmt, pin::Pin, sync::Arc};

use crate::service::RequestError;

/// The answer to a request that is under way. Await it on any executor, or [`wait`](Self::wait) for
/// it. Dropping it does not withdraw the request.
#[must_use = "only the answer tells whether the request succeeded"]
pub struct Pending<T>(Pin<Box<dyn Future<Output = Result<T, RequestError>> + Send>>);

impl<T> Pending<T> {
    pub(super) fn new(
        answer: impl Future<Output = Result<T, RequestError>> + Send + 'static,
    ) -> Self {
        // Tokio makes its channels report "not ready" once a task has used up its turn. A task that
        // blocks in `wait` never gets another turn, so it would hang.
        Self(Box::pin(tokio::task::unconstrained(answer)))
    }

    /// Blocks this thread until the answer comes.
    pub fn wait(self) -> Result<T, RequestError> {
        self.block(None)
    }

    /// Blocks this thread until the answer comes, or fails with [`RequestError::TimedOut`].
    pub fn wait_timeout(self, timeout: Duration) -> Result<T, RequestError> {
        self.block(Instant::now().checked_add(timeout))
    }

    fn block(mut self, deadline: Option<Instant>) -> Result<T, RequestError> {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            if let Poll::Ready(answer) = self.0.as_mut().poll(&mut Context::from_waker(&waker)) {
                return answer;
            }
            match deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
                None => thread::park(),
                Some(Duration::ZERO) => return Err(RequestError::TimedOut),
                Some(left) => thread::park_timeout(left),
            }
        }
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, RequestError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(context)
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}

/// Wakes a thread that is blocked on an answer.
struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
