//! Stores and a snapshot, of a chain with EAAC and key erasure that has recovered from a fork in epoch 1.
//!
//! A `.stores` file is the postcard of the records of both correct processes, as pairs of a key and a value.

use std::time::Duration;

use certify::Epoch;
use epoch_compiler::ledger::Ledger;
use epoch_compiler::{Genesis, Key, Store, Table, Warning};
use log_core::Position;

use super::pinned;
use crate::archive::archive;
use crate::join::{rejoin, snapshot};
use crate::recovery::plot::*;
use crate::rig::*;
use crate::saves::protocol_saves;

type Stores = Vec<Vec<(Vec<u8>, Vec<u8>)>>;

/// A quorum is 7 of 9. Members 2 and 3 are in every one, and member 0 is more than half of the rest.
const STAKES: [u128; 4] = [2, 1, 3, 3];
/// Just after each file was written.
const HALTED_AT: Duration = Duration::from_millis(1200);
const RUNNING_AT: Duration = Duration::from_secs(4);

fn chain() -> Genesis<Ledger> {
    let mut genesis = eaac(&STAKES);
    genesis.params.key_erasure = true;
    genesis
}

/// The processes in `file`, started again at this time.
fn reopen(file: &str, now: Duration) -> Network {
    let stores: Stores = postcard::from_bytes(&pinned(file)).unwrap();
    let mut net = Network::new(chain(), stores.len());
    net.now = now;
    for (process, records) in stores.into_iter().enumerate() {
        net[process].disk = Default::default();
        for (key, value) in records {
            let key = Key::from_bytes(&key.try_into().unwrap()).unwrap();
            net[process].disk.put(key, value.into()).unwrap();
        }
        net.restart(process);
    }
    net
}

#[test]
fn stores_from_the_middle_of_an_epoch_open_whole_and_go_on() {
    let mut net = reopen("running.stores", RUNNING_AT);
    assert!(!net[0].disk.table(Table::Unconfirmed).is_empty());
    let counts = |net: &Network| {
        ["before the fork", "after it", "unconfirmed", "pending"].map(|it| net[0].count(it))
    };
    assert_eq!((net[0].epoch(), counts(&net), slashed(&net, 0)), (5, [1, 1, 0, 0], vec![2, 3]));
    assert_eq!(archive(&net[0]).evidence(Epoch(1)).unwrap().flatten().count(), 1);
    assert!(archive(&net[0]).prove(Position(0)).unwrap().is_some());

    net.run_for(10 * DELTA);
    assert!(net.up().all(|process| process.is_validating() && process.epoch() == 5));
    // Their journals have been cut, and they go on from their saves.
    assert!(net.up().all(|process| protocol_saves(process).len() == 1));
    let warnings = [0, 1].map(|process| std::mem::take(&mut net[process].warnings).len());
    assert_eq!(warnings, [2, 2]);
    [0, 1].into_iter().for_each(|process| net.restart(process));
    net.run_to_epoch(7);
    assert_eq!(counts(&net), [1; 4]);
    for process in net.up() {
        // The rig still holds each first key, and has a Δ′ of only 10Δ.
        assert!(
            matches!(
                process.warnings[..],
                [Warning::ShortDeltaPrime { .. }, Warning::KeyNotErased(_)]
            ),
            "{:?}",
            process.warnings
        );
        assert!(process.is_validating());
    }
}

#[test]
fn stores_from_the_middle_of_a_recovery_open_and_finish_it() {
    let mut net = reopen("halted.stores", HALTED_AT);
    assert!(net.up().all(|process| process.validator().is_halted()));
    net.run_until(|net| {
        net.up().all(|process| process.epoch() >= 3 && process.count("before the fork") == 1)
    });
    assert_eq!(slashed(&net, 0), [2, 3]);
}

#[test]
fn a_snapshot_is_served_and_joined_from_as_in_version_1() {
    let pieces: Vec<Vec<u8>> = postcard::from_bytes(&pinned("snapshot.pieces")).unwrap();
    assert_eq!(snapshot(&reopen("running.stores", RUNNING_AT), 0), pieces);
    let mut net = Network::new(chain(), 1);
    assert_eq!(rejoin(&mut net, 0, &pieces), Some(Epoch(4)));
    assert_eq!(slashed(&net, 0), [2, 3]);
}
