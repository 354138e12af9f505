//! How much of the pool each source may take.
//!
//! The [`pool`](super) charges each batch to the source that it came from, and refunds the charge when the batch
//! leaves. So no peer can crowd out the others, or this process's own clients.

use std::collections::BTreeMap;

use certify::ValidatorId;
use log_core::{Batch, Kind};

/// The minimum charge for a batch, in bytes. It makes a budget limit the number of batches as well as their size.
const MIN_COST: usize = 2 << 10;

/// Who a batch is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    /// This process sealed the batch, and is responsible for getting it into the log.
    Own,
    Member(ValidatorId),
    Guest(ValidatorId),
    /// The batch came back in a replay of the journal. It passed a budget check before the reboot.
    Journal,
}

/// System entries have budgets of their own, so that transactions never crowd them out.
pub(super) struct Budgets {
    own_limit: usize,
    /// The bytes charged, by source and by whether they are for system entries. The source `None` is all guests
    /// together.
    used: BTreeMap<(Option<Source>, bool), usize>,
}

impl Budgets {
    pub fn new(own_limit: usize) -> Self {
        Self { own_limit, used: BTreeMap::new() }
    }

    /// Whether this process's clients may submit more, given that the intake already holds `unsealed` bytes.
    pub fn has_room_for_clients(&self, unsealed: usize) -> bool {
        self.used(Some(Source::Own), false) + unsealed < self.own_limit
    }

    /// Whether a peer may add a batch of this kind. A peer's budget is twice that of this process's clients, since a
    /// peer also relays others' batches.
    pub fn has_room(&self, source: Source, kind: Kind) -> bool {
        let system = kind == Kind::System;
        let limit = if system { 2048 * MIN_COST } else { self.own_limit.saturating_mul(2) };
        let crowded = matches!(source, Source::Guest(_))
            && self.used(None, system) >= limit.saturating_mul(8);
        self.used(Some(source), system) < limit && !crowded
    }

    pub fn charge(&mut self, source: Source, batch: &Batch) {
        for account in accounts(source, batch) {
            *self.used.entry(account).or_default() += cost(batch);
        }
    }

    pub fn refund(&mut self, source: Source, batch: &Batch) {
        for account in accounts(source, batch) {
            let left = self.used.remove(&account).unwrap_or(0).saturating_sub(cost(batch));
            self.used.extend((left > 0).then_some((account, left)));
        }
    }

    fn used(&self, source: Option<Source>, system: bool) -> usize {
        self.used.get(&(source, system)).copied().unwrap_or(0)
    }
}

fn accounts(source: Source, batch: &Batch) -> impl Iterator<Item = (Option<Source>, bool)> {
    let system = batch.kind() == Kind::System;
    let guests = matches!(source, Source::Guest(_)).then_some((None, system));
    guests.into_iter().chain([(Some(source), system)])
}

fn cost(batch: &Batch) -> usize {
    batch.size().max(MIN_COST)
}
