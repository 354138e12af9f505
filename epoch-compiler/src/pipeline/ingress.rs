//! Hashing and checking clients' transactions away from the core.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use log_core::{Digest, HashedList};

use crate::batches::{Screened, screen};
use crate::{ChainId, Refusal, StakeFunction, wire::Header};

/// What a pipeline shares with its ingresses, and with the steps that it has not released yet.
pub(super) struct Shared {
    /// The header after the last step that was released.
    durable_header: Mutex<Header>,
    /// Whether the pool had no room for clients after the last step or submission.
    is_full: AtomicBool,
}

impl Shared {
    pub fn new(durable_header: Header) -> Self {
        Self { durable_header: Mutex::new(durable_header), is_full: AtomicBool::new(false) }
    }

    pub fn durable_header(&self) -> Header {
        *self.durable_header.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_durable_header(&self, header: Header) {
        *self.durable_header.lock().unwrap_or_else(PoisonError::into_inner) = header;
    }

    pub fn set_full(&self, is_full: bool) {
        self.is_full.store(is_full, Ordering::Relaxed);
    }
}

type Screen = fn(&ChainId, &[&[u8]]) -> Vec<Result<(), Refusal>>;

/// Checks transactions for one [`Pipeline`](crate::Pipeline), on any thread. Clones are cheap.
#[derive(Clone)]
pub struct Ingress {
    chain: ChainId,
    screen: Screen,
    shared: Arc<Shared>,
}

/// Transactions with their ids and the results of their checks, for [`Pipeline::submit`](crate::Pipeline::submit).
pub struct Checked<T> {
    screened: Screened<T>,
    /// Tells which pipeline they were checked for.
    shared: Arc<Shared>,
}

impl Ingress {
    pub(super) fn new<S: StakeFunction>(chain: ChainId, shared: Arc<Shared>) -> Self {
        Self { chain, screen: screen::<S>, shared }
    }

    /// Hashes the transactions, and makes the stake function's [check](StakeFunction::check_all) of them all at once. While
    /// the pool is full they are refused with no check, so that an overload does not cost more work.
    pub fn check<T: AsRef<[u8]>>(&self, transactions: Vec<T>) -> Checked<T> {
        let verdicts = if self.shared.is_full.load(Ordering::Relaxed) {
            vec![Err(Refusal::Full); transactions.len()]
        } else {
            (self.screen)(&self.chain, &transactions.iter().map(T::as_ref).collect::<Vec<_>>())
        };
        let screened = Screened { transactions: HashedList::new(transactions), verdicts };
        Checked { screened, shared: self.shared.clone() }
    }
}

impl<T: AsRef<[u8]>> Checked<T> {
    /// The id of each.
    pub fn ids(&self) -> impl Iterator<Item = Digest> {
        self.screened.transactions.iter().map(|transaction| transaction.id())
    }

    /// How many of them are [invalid](Refusal::Invalid).
    pub fn invalid(&self) -> usize {
        self.screened.verdicts.iter().filter(|it| matches!(it, Err(Refusal::Invalid(_)))).count()
    }

    /// The verdicts, if they are those of the pipeline that has `shared`. Otherwise its `ingress` checks them again.
    pub(super) fn for_pipeline(
        self,
        shared: &Arc<Shared>,
        ingress: impl FnOnce() -> Ingress,
    ) -> Screened<T> {
        if Arc::ptr_eq(&self.shared, shared) {
            self.screened
        } else {
            ingress().check(self.screened.transactions.into_payloads()).screened
        }
    }
}

impl fmt::Debug for Ingress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Ingress").field("chain", &self.chain).finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Checked<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Checked").field("verdicts", &self.screened.verdicts).finish_non_exhaustive()
    }
}
