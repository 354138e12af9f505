//! Why a client's request fails. The HTTP API turns each case into a status code.

use certify::Sequence;
use epoch_compiler::Refusal;

/// Why a running node did not do what a [`Handle`](crate::Handle) asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// The node is still fetching a snapshot to start from. Wait for [`ready`](crate::Handle::ready).
    #[error("the node is starting")]
    Starting,
    /// The node has stopped, and [`stop`](crate::RunningNode::stop) tells why. A transaction that
    /// was submitted before may still become final.
    #[error("the node has stopped")]
    Stopped,
    /// Too many submissions are unanswered. Try again once some have been answered.
    #[error("too many transactions are waited for")]
    Busy,
    /// The validator did not take the transaction. One that is final already is not refused.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The node has pruned those entries, or started from a snapshot after them.
    #[error("the log is kept only from checkpoint {0} on")]
    Pruned(Sequence),
    /// A recovery from a fork shortened the log during the read. Read again.
    #[error("the log has just gone back after a fork")]
    RolledBack,
    /// The store could not be read, or a record in it is damaged.
    #[error(transparent)]
    Unreadable(epoch_compiler::Error),
    /// No answer came in time. A transaction may still become final, and submitting it again does
    /// no harm.
    #[error("the node has not answered in time")]
    TimedOut,
}

impl From<epoch_compiler::Error> for RequestError {
    fn from(error: epoch_compiler::Error) -> Self {
        match error {
            epoch_compiler::Error::Pruned(first) => Self::Pruned(first),
            other => Self::Unreadable(other),
        }
    }
}
