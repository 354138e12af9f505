//! Records that pass their checksum and cannot be true.

use certify::Epoch;
use epoch_compiler::{Error, Key, Records, Store, Table};
use log_core::Position;

use crate::archive::{archive, fill};
use crate::join::snapshot;
use crate::recovery::plot;
use crate::rig::*;

/// A chain of one validator that changes its key, early in its third epoch.
fn used() -> Network {
    let mut genesis = genesis(&[1]);
    genesis.params.key_erasure = true;
    let mut net = Network::new(genesis, 1);
    fill(&mut net, 3);
    net.finalize(0, "something");
    net
}

fn last(net: &Network, table: Table) -> Key {
    net[0].disk.table(table).pop_last().unwrap().0
}

/// Puts `number` in place of the number of one byte that `find` points to, and mends the checksum.
fn falsify(net: &mut Network, key: Key, find: impl Fn(&[u8]) -> usize, number: u64) {
    let record = net[0].disk.get(&key).unwrap().unwrap();
    let mut bytes = record[..record.len() - 4].to_vec();
    let at = find(&bytes);
    assert!(bytes[at] < 0x80);
    bytes.splice(at..=at, postcard::to_stdvec(&number).unwrap());
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    net[0].disk.put(key, bytes.into()).unwrap();
}

/// The only validator must sign for the chain to go on.
fn goes_on(mut net: Network) {
    let before = net[0].sequence();
    net.restart(0);
    assert_eq!(net[0].sequence(), before);
    net.finalize(0, "something else");
    net.run_to_epoch(4);
    assert_eq!(net[0].count("something"), 1);
}

#[test]
fn a_certificate_under_another_key_is_damage() {
    let mut net = used();
    let records = net[0].disk.table(Table::Segments);
    let (key, later) = (*records.first_key_value().unwrap().0, records.last_key_value().unwrap().1);
    net[0].disk.put(key, later.clone()).unwrap();
    let located = archive(&net[0]).locate(Position(0));
    assert!(matches!(located, Err(Error::Damaged(found)) if found == key), "{located:?}");
}

#[test]
fn a_snapshot_of_another_checkpoint_is_passed_over() {
    for sequence in [1, 100, u64::MAX] {
        let mut net = used();
        let snapshot = last(&net, Table::Epochs);
        falsify(&mut net, snapshot, |_| 1, sequence);
        goes_on(net);
    }
}

#[test]
fn a_snapshot_at_the_end_of_the_numbers_is_passed_over_though_its_committee_agrees() {
    let mut net = used();
    let (snapshot, committee) = (last(&net, Table::Epochs), last(&net, Table::Committees));
    falsify(&mut net, snapshot, |_| 1, u64::MAX);
    falsify(&mut net, committee, |bytes| bytes.len() - 1, u64::MAX);
    goes_on(net);
}

#[test]
fn a_snapshot_with_the_last_key_counter_is_passed_over() {
    let mut net = used();
    let snapshot = last(&net, Table::Epochs);
    let after_id = |bytes: &[u8]| bytes.windows(32).position(|it| it == id(0).0).unwrap() + 32;
    falsify(&mut net, snapshot, after_id, u64::MAX);
    let falsified = net[0].disk.get(&snapshot).unwrap();
    net.restart(0);
    assert_ne!(net[0].disk.get(&snapshot).unwrap(), falsified, "it is made again from the log");
    goes_on(net);
}

#[test]
fn a_signers_record_with_the_last_serial_counts_as_torn() {
    let mut net = used();
    let slot = last(&net, Table::Signer);
    falsify(&mut net, slot, |_| 1, u64::MAX);
    goes_on(net);
}

#[test]
fn leaves_with_a_horizon_past_their_start_are_damage() {
    let mut net = used();
    let first = net[0].disk.table(Table::Leaves).pop_first().unwrap().0;
    // After the version come the empty frontier's length and its number of peaks.
    falsify(&mut net, first, |_| 3, 100);
    let proven = archive(&net[0]).prove(Position(0));
    assert!(matches!(proven, Err(Error::Damaged(key)) if key == first), "{proven:?}");
}

#[test]
fn a_snapshot_with_another_state_than_is_certified_is_neither_opened_nor_served() {
    let mut net = used();
    let (key, served) = (last(&net, Table::Epochs), snapshot(&net, 0));
    let state = postcard::to_stdvec(net[0].validator().state()).unwrap();
    let after_id = |bytes: &[u8]| bytes.windows(32).position(|it| it == id(0).0).unwrap() + 32;
    falsify(&mut net, key, after_id, 100);
    assert!(snapshot(&net, 0).len() < served.len(), "it serves that of the epoch before");
    net.restart(0);
    assert_eq!(snapshot(&net, 0), served);
    assert_eq!(postcard::to_stdvec(net[0].validator().state()).unwrap(), state);
    goes_on(net);
}

#[test]
fn a_ruling_or_evidence_under_another_epochs_key_is_passed_over() {
    let (mut net, epoch) = plot::after_first_epoch();
    let proof = plot::fork(&net, &epoch);
    plot::recover(&mut net, &proof);
    net.run_until(|net| net[0].epoch() == 6);
    let (ending, served) = (archive(&net[0]).transition(Epoch(3)).unwrap(), snapshot(&net, 0));
    for table in [Table::Rulings, Table::Evidence] {
        let (key, record) = net[0].disk.table(table).pop_first().unwrap();
        net[0].disk.put(Key { number: 3, ..key }, record).unwrap();
    }
    assert_eq!(archive(&net[0]).transition(Epoch(3)).unwrap(), ending);
    assert_eq!(archive(&net[0]).evidence(Epoch(3)).unwrap().count(), 0);
    assert_eq!(snapshot(&net, 0), served);
}
