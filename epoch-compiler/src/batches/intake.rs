//! Collecting clients' transactions into batches.
//!
//! The intake adds each submitted transaction that is valid and new to the open batch. The [`BatchStore`](super::BatchStore)
//! takes the sealed batches from it, and moves them to the pool.

use std::time::Duration;

use log_core::{Batch, BatchBuilder, Digest, Hashed};

use crate::{Refusal, timing::Clock};

/// A batch is sealed at once while fewer than this many of this process's batches are pending. Otherwise it grows until
/// it reaches the target size, the log grows, or Δ has passed.
const PENDING_BEFORE_WAITING: usize = 2;
const TARGET_BATCH_SIZE: usize = Batch::MAX_SIZE / 4;

/// The open batch is always sealed before the log grows. So the length of the log when it is sealed is the length that
/// all its transactions were checked against, and serves as its anchor.
#[derive(Default)]
pub(super) struct Intake {
    open: BatchBuilder,
    sealed: Vec<Batch>,
    deadline: Option<Duration>,
    /// Whether transactions have been submitted since the last step. If so, a step is due at once.
    has_new_transactions: bool,
}

impl Intake {
    pub fn size(&self) -> usize {
        let open = if self.open.is_empty() { 0 } else { self.open.size() };
        open + self.sealed.iter().map(Batch::size).sum::<usize>()
    }

    pub fn deadline(&self) -> Option<Duration> {
        if self.has_new_transactions { Some(Duration::ZERO) } else { self.deadline }
    }

    /// Takes a valid transaction that is not in the log of `len` entries.
    pub fn push(&mut self, transaction: Hashed<'_>, len: u64) -> Result<Digest, Refusal> {
        let (id, payload) = (transaction.id(), transaction.payload());
        if self.open.size() + payload.len() > TARGET_BATCH_SIZE {
            self.seal(len);
        }
        self.open.push(transaction).map_err(|_| Refusal::TooLarge)?;
        self.has_new_transactions = true;
        Ok(id)
    }

    /// The batches that should not wait any longer, given how many of this process's are `pending` already.
    pub fn take_ready(&mut self, anchor: u64, pending: usize, clock: Clock) -> Vec<Batch> {
        let is_idle = pending + self.sealed.len() < PENDING_BEFORE_WAITING;
        if is_idle || self.deadline.is_some_and(|deadline| deadline <= clock.now) {
            return self.take_all(anchor);
        }
        if !self.open.is_empty() {
            self.deadline.get_or_insert(clock.after(1));
        }
        self.has_new_transactions = false;
        std::mem::take(&mut self.sealed)
    }

    pub fn take_all(&mut self, anchor: u64) -> Vec<Batch> {
        self.seal(anchor);
        self.has_new_transactions = false;
        std::mem::take(&mut self.sealed)
    }

    fn seal(&mut self, anchor: u64) {
        self.deadline = None;
        let batch = self.open.seal(anchor);
        if !batch.is_empty() {
            self.sealed.push(batch);
        }
    }
}
