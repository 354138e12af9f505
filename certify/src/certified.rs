//! The paper's fully certified logs.

use alloc::{vec, vec::Vec};

use log_core::{Digest, Frontier, Head};

use crate::{Certificate, CertificateError, Epoch, EpochCommittee, Sequence, Succession};

/// Why a certified log cannot be extended. It is left as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ExtendError {
    /// The current committee did not sign the checkpoint.
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    /// The checkpoint does not come after the last one.
    #[error("checkpoint {found} does not come after checkpoint {last}")]
    Stale {
        /// The last checkpoint taken.
        last: Sequence,
        /// The one offered.
        found: Sequence,
    },
    /// The entries do not lead from the last head to the certified one.
    #[error("the entries lead to {found:?}, but {certified:?} is certified")]
    WrongEntries {
        /// The head in the certificate.
        certified: Head,
        /// The head after the entries.
        found: Head,
    },
    /// A checkpoint from the middle of an epoch was offered as its closing.
    #[error("the checkpoint does not close its epoch")]
    NotClosing,
    /// A closing checkpoint came with no succession, or with another than it commits to.
    #[error("the closing checkpoint needs the succession that it commits to")]
    WrongSuccession,
}

/// A log that is *fully certified*: a quorum of its epoch signed it, and a quorum of each earlier
/// epoch signed the prefix that closed that epoch and named the next committee.
///
/// It keeps no entries: memory is logarithmic in the log, plus one head an epoch.
#[derive(Clone, Debug)]
pub struct CertifiedLog {
    epoch: EpochCommittee,
    frontier: Frontier,
    sequence: Sequence,
    /// The last head of each epoch, from the genesis on.
    closings: Vec<Head>,
}

impl CertifiedLog {
    /// The genesis log, which is empty, of the chain with this [first](EpochCommittee::first) epoch.
    pub fn new(first: EpochCommittee) -> Self {
        let closings = vec![Head::empty()];
        Self { epoch: first, frontier: Frontier::new(), sequence: Sequence(0), closings }
    }

    /// Appends the entries with these `ids`, which must lead to the head in `certificate`. A closing
    /// checkpoint, and no other, comes with its `succession`. Checkpoints in mid-epoch may be skipped.
    pub fn extend(
        &mut self,
        ids: impl IntoIterator<Item = Digest>,
        certificate: &Certificate,
        succession: Option<&Succession>,
    ) -> Result<(), ExtendError> {
        let checkpoint = certificate.checkpoint();
        certificate.verify(&self.epoch)?;
        if checkpoint.sequence <= self.sequence {
            return Err(ExtendError::Stale { last: self.sequence, found: checkpoint.sequence });
        }
        let mut frontier = self.frontier.clone();
        frontier.extend(ids);
        if frontier.head() != checkpoint.head {
            let (certified, found) = (checkpoint.head, frontier.head());
            return Err(ExtendError::WrongEntries { certified, found });
        }
        if checkpoint.completed() {
            let next = succession.and_then(|succession| self.epoch.next(checkpoint, succession));
            self.epoch = next.ok_or(ExtendError::WrongSuccession)?;
            self.closings.push(checkpoint.head);
        } else if succession.is_some() {
            return Err(ExtendError::NotClosing);
        }
        (self.frontier, self.sequence) = (frontier, checkpoint.sequence);
        Ok(())
    }

    /// The log's head.
    pub fn head(&self) -> Head {
        self.frontier.head()
    }

    /// The epoch that must certify the next checkpoint.
    pub fn epoch(&self) -> &EpochCommittee {
        &self.epoch
    }

    /// The paper's `completed`: whether the log ends an epoch. The genesis log does.
    pub fn completed(&self) -> bool {
        self.closings.last() == Some(&self.head())
    }

    /// The paper's `ep_prefix`: the log that closed `epoch`, if it has closed.
    pub fn ep_prefix(&self, epoch: Epoch) -> Option<Head> {
        self.closings.get(usize::try_from(epoch.0).ok()?).copied()
    }
}
