//! The log properties that every simulation checks. Add others with
//! [`Simulator::property`](crate::Simulator::property).

use std::collections::BTreeSet;

use epoch_compiler::{ChainId, StakeFunction, ledger::Ledger};
use log_core::{Kind, Log};

/// Every ledger transaction in the log is signed by its account, for this chain.
pub fn signed(chain: &ChainId, log: &Log) -> bool {
    log.iter()
        .all(|entry| entry.kind == Kind::System || Ledger::check(chain, entry.payload).is_ok())
}

/// No entry is in the log twice. The compiler promises this within W entries; beyond that it holds
/// unless a client or a faulty leader seals a transaction anew.
pub fn no_repeats(log: &Log) -> bool {
    let mut seen = BTreeSet::new();
    log.tree().ids().iter().all(|id| seen.insert(id))
}
