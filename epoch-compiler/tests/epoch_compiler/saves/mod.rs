//! Saves in mid-epoch, of the inner protocol and of the chain.

mod costs;
mod crashes;
mod damage;
mod laggards;

use epoch_compiler::{Key, Table};

use crate::rig::*;

/// The keys of the protocol's saves, which come after the journal's records.
pub fn protocol_saves(process: &Process) -> Vec<Key> {
    process.disk.table(Table::Journal).into_keys().filter(is_protocol_save).collect()
}

fn is_protocol_save(key: &Key) -> bool {
    key.table == Table::Journal && key.part.0[7] == 1
}

/// The keys of the chain's saves, which come after the snapshot of their epoch.
fn chain_saves(process: &Process) -> Vec<Key> {
    let keys = process.disk.table(Table::Epochs).into_keys();
    keys.filter(|key| key.number > 0 && key.part != Default::default()).collect()
}

/// Finalizes one transaction at a time, each in a batch of its own.
fn grow(net: &mut Network, numbers: std::ops::Range<u64>) {
    for number in numbers {
        let sequence = net[0].sequence();
        net.submit(0, format!("transaction {number}"));
        net.run_until(|net| net[0].sequence() > sequence);
    }
    net.run_for(3 * DELTA);
}
