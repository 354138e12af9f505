//! The stake function's check of transactions: of a client's as they are submitted, and of a peer's batch.
//!
//! The filter needs to know which transactions of a decided batch are invalid. That depends on nothing but the batch, so
//! it can be worked out on another thread while the inner protocol is still ordering it.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use log_core::{Batch, Digest, HashedList};

use crate::{ChainId, Refusal, StakeFunction, stake_function::check_all};

/// Clients' transactions, each with its id and the result of [`screen`].
pub(crate) struct Screened<T> {
    pub transactions: HashedList<T>,
    pub verdicts: Vec<Result<(), Refusal>>,
}

/// Whether each transaction fits a batch and passes the stake function's check. One that is too large is not checked.
pub(crate) fn screen<S: StakeFunction>(
    chain: &ChainId,
    transactions: &[&[u8]],
) -> Vec<Result<(), Refusal>> {
    let fits = |transaction: &&[u8]| transaction.len() <= Batch::MAX_PAYLOAD;
    let fitting: Vec<_> = transactions.iter().copied().filter(fits).collect();
    let mut results = check_all::<S>(chain, &fitting).into_iter();
    let verdict = |transaction| match fits(transaction).then(|| results.next()).flatten() {
        Some(result) => result.map_err(|cause| Refusal::Invalid(cause.to_string())),
        None => Err(Refusal::TooLarge),
    };
    transactions.iter().map(verdict).collect()
}

/// Which transactions of one batch are invalid. Whoever needs the answer first works it out, and only once.
pub(crate) struct Validity {
    batch: Batch,
    chain: ChainId,
    find_invalid: fn(&ChainId, &Batch) -> BTreeSet<Digest>,
    invalid: OnceLock<BTreeSet<Digest>>,
}

impl Validity {
    pub fn unknown<S: StakeFunction>(batch: &Batch, chain: ChainId) -> Arc<Self> {
        let (batch, find_invalid) = (batch.clone(), find_invalid::<S>);
        Arc::new(Self { batch, chain, find_invalid, invalid: OnceLock::new() })
    }

    /// For a batch whose transactions have all passed [`screen`].
    pub fn all_valid<S: StakeFunction>(batch: &Batch, chain: ChainId) -> Arc<Self> {
        let validity = Self::unknown::<S>(batch, chain);
        validity.invalid.get_or_init(BTreeSet::new);
        validity
    }

    /// The ids of the invalid transactions. If a [`Check`] is working them out, this waits for it.
    pub fn invalid(&self) -> &BTreeSet<Digest> {
        self.invalid.get_or_init(|| (self.find_invalid)(&self.chain, &self.batch))
    }
}

fn find_invalid<S: StakeFunction>(chain: &ChainId, batch: &Batch) -> BTreeSet<Digest> {
    let payloads: Vec<_> = batch.entries().map(|entry| entry.payload).collect();
    let results = batch.ids().iter().zip(check_all::<S>(chain, &payloads));
    results.filter(|(_, result)| result.is_err()).map(|(id, _)| *id).collect()
}

/// The check of the transactions in a peer's batch, which any thread may [`run`](Self::run) ahead of the step that needs
/// it. Whether and when it runs changes no output, and it keeps no batch in memory.
pub struct Check {
    validity: Weak<Validity>,
    transactions: usize,
}

impl Check {
    pub(crate) fn of(validity: &Arc<Validity>) -> Self {
        Self { validity: Arc::downgrade(validity), transactions: validity.batch.len() }
    }

    /// How many transactions it checks. A few may not be worth another thread.
    pub fn transactions(&self) -> usize {
        self.transactions
    }

    /// Makes the check, unless it has been made or is no longer needed.
    pub fn run(self) {
        if let Some(validity) = self.validity.upgrade() {
            validity.invalid();
        }
    }
}

impl fmt::Debug for Check {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Check").field("transactions", &self.transactions).finish_non_exhaustive()
    }
}
