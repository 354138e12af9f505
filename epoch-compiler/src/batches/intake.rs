//! Collecting clients' transactions into batches.
//!
//! The intake checks each submitted transaction and adds it to the open batch. The [`BatchStore`](super::BatchStore)
//! takes the sealed batches from it, and moves them to the pool.

use std::{collections::VecDeque, time::Duration};

use log_core::{Batch, BatchBuilder, Digest, Hashed};

use crate::{Refusal, StakeFunction, chain::Chain, stake_function::check_all, timing::Clock};

/// A batch is sealed at once while fewer than this many of this process's batches are pending. Otherwise it grows until
/// it reaches the target size, the log grows, or Δ has passed.
const PENDING_BEFORE_WAITING: usize = 2;
const TARGET_BATCH_SIZE: usize = Batch::MAX_SIZE / 4;
/// How many sealed batches are remembered as checked. A batch that is forgotten is only checked again.
const MAX_REMEMBERED: usize = 1024;

/// The open batch is always sealed before the log grows. So the length of the log when it is sealed is the length that
/// all its transactions were checked against, and serves as its anchor.
#[derive(Default)]
pub(super) struct Intake {
    open: BatchBuilder,
    sealed: Vec<Batch>,
    /// The digests of the batches that were sealed here and have not been decided, oldest first. They are not stored, so
    /// that nothing rests on the check of an earlier run.
    checked: VecDeque<Digest>,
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

    /// Whether each transaction may be [pushed](Self::push). Those that are too large or final are not checked.
    pub fn screen<S: StakeFunction>(
        transactions: &[Hashed],
        chain: &Chain<S>,
    ) -> Vec<Result<(), Refusal>> {
        chain.prefetch(transactions.iter().map(Hashed::id));
        let is_new = |transaction: &Hashed| {
            if transaction.payload().len() > Batch::MAX_PAYLOAD {
                return Err(Refusal::TooLarge);
            }
            chain
                .position(&transaction.id())
                .map_or(Ok(()), |position| Err(Refusal::Final(position)))
        };
        let mut outcomes: Vec<_> = transactions.iter().map(is_new).collect();
        let new = transactions.iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok());
        let payloads: Vec<_> = new.map(|(transaction, _)| transaction.payload()).collect();
        let results = check_all::<S>(&chain.id, &payloads);
        for (outcome, result) in outcomes.iter_mut().filter(|outcome| outcome.is_ok()).zip(results)
        {
            *outcome = result.map_err(|cause| Refusal::Invalid(cause.to_string()));
        }
        outcomes
    }

    /// Takes a transaction that has passed [`screen`](Self::screen) against a log of `len` entries.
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

    /// Whether every transaction of this batch was checked here. It is then forgotten.
    pub fn take_checked(&mut self, digest: &Digest) -> bool {
        let place = self.checked.iter().position(|checked| checked == digest);
        place.and_then(|place| self.checked.remove(place)).is_some()
    }

    fn seal(&mut self, anchor: u64) {
        self.deadline = None;
        let batch = self.open.seal(anchor);
        if batch.is_empty() {
            return;
        }
        if self.checked.len() == MAX_REMEMBERED {
            self.checked.pop_front();
        }
        self.checked.push_back(batch.digest());
        self.sealed.push(batch);
    }
}
