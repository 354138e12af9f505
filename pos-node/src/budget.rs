//! Limits the memory that one kind of sender can tie up.
//!
//! Whoever buffers bytes for a peer or a client first takes a [`Lease`] on a [`Budget`], and keeps the
//! lease with the bytes. That is what bounds the node's queues. The known peers' packets also take a [`Grant`]
//! from [`Quotas`], which follow each peer's weight and limit the sum over all peers.

mod quota;
pub(crate) mod shares;

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(crate) use quota::{Grant, Quotas};
pub(crate) use shares::{Share, Shares};

/// Every lease costs at least this much, so a budget also limits the number of small items.
const MIN_COST: usize = 1 << 10;

/// A number of bytes that can be leased. Clones draw on the same bytes.
#[derive(Clone)]
pub(crate) struct Budget {
    available: Arc<Semaphore>,
    total: usize,
}

/// Bytes taken from a budget. Dropping the lease gives them back.
pub(crate) type Lease = OwnedSemaphorePermit;

impl Budget {
    pub fn new(total: usize) -> Self {
        Self { available: Arc::new(Semaphore::new(total)), total }
    }

    /// Returns `None` if there is no room now.
    pub fn try_lease(&self, bytes: usize) -> Option<Lease> {
        self.available.clone().try_acquire_many_owned(self.cost(bytes)).ok()
    }

    /// Waits for room, behind those who asked earlier.
    pub async fn lease(&self, bytes: usize) -> Option<Lease> {
        self.available.clone().acquire_many_owned(self.cost(bytes)).await.ok()
    }

    /// An item that is larger than the whole budget costs the whole budget, so that it can still pass.
    fn cost(&self, bytes: usize) -> u32 {
        bytes.clamp(MIN_COST, self.total) as u32
    }
}
