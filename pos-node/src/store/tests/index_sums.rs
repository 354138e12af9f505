//! The checksums of the index's pages: when they spare a start the full check, and what happens when they are damaged.

use std::time::Duration;

use epoch_compiler::{Store, Table};

use super::damage::{Damage, INDEX, SUMS, assert_names_the_index_and_the_repair, filled, path};
use super::small::{self, SIZES, contents};
use super::{OWNER, key};
use crate::error::Error;
use crate::files::simulated::{Cut, Disk, Mount};
use crate::files::{self, system};
use crate::store::{DiskStore, blocks::BLOCK, sizes::Sizes};

fn read(name: &str) -> Vec<u8> {
    system().read(&path(name), u64::MAX).unwrap()
}

/// The start of the checksums, with the salt that changes whenever the whole index is verified.
fn salt() -> Vec<u8> {
    read(SUMS)[..25].to_vec()
}

/// Adds a record that has pages of its own, with more after it than the scrubber reads in one step.
fn add_old_record(store: &mut DiskStore) {
    for number in 0..100 {
        store.put(key(Table::Pool, number), vec![number as u8 + 1; 12_000].into()).unwrap();
    }
    store.flush().unwrap();
}

/// Flips a bit in that record.
fn damage_to_old_record() -> Damage {
    let page = read(INDEX).chunks(BLOCK).position(|page| page == [5; BLOCK]).unwrap();
    Damage::FlippedBit(8 * (page * BLOCK) as u64)
}

#[test]
fn a_start_reads_no_old_record_and_the_scrubber_finds_its_damage() {
    let mount = Mount::new(Disk::default());
    let (mut store, _) = filled(SIZES);
    add_old_record(&mut store);
    mount.cut(Cut::LoseAll, store);
    let damage = damage_to_old_record();
    damage.apply(&path(INDEX));
    drop(small::open().unwrap());

    let sizes = Sizes { first_scrub: Some(Duration::ZERO), ..SIZES };
    // On a slow machine the scrubber can be done before the store has opened.
    let found = DiskStore::open_with(&path(""), OWNER, None, sizes).and_then(|mut store| {
        let (alarm, alarmed) = crossbeam_channel::unbounded();
        store.on_damage(move || _ = alarm.send(()));
        alarmed.recv_timeout(Duration::from_secs(120)).unwrap();
        store.flush().map_err(Error::store)
    });
    assert_names_the_index_and_the_repair(found.unwrap_err(), damage);
    assert_names_the_index_and_the_repair(small::open().unwrap_err(), damage);
}

#[test]
fn checksums_that_are_missing_stale_or_of_another_version_cause_one_full_check() {
    let mount = Mount::new(Disk::default());
    let (mut store, _) = filled(SIZES);
    let stale = read(SUMS);
    add_old_record(&mut store);
    let expected = contents(&store).unwrap();
    drop(store);
    let mut later_version = read(SUMS);
    later_version[b"pos-index-sums-".len()] = b'2';
    for replacement in [None, Some(stale), Some(later_version)] {
        let trial = Mount::new(mount.disk());
        match &replacement {
            Some(bytes) => files::replace(&path(SUMS), bytes, files::PUBLIC).unwrap(),
            None => Damage::Removed.apply(&path(SUMS)),
        }
        {
            let _damaged = Mount::new(trial.disk());
            let damage = damage_to_old_record();
            damage.apply(&path(INDEX));
            assert_names_the_index_and_the_repair(small::open().unwrap_err(), damage);
        }
        drop(small::open().unwrap());
        let first = salt();
        assert!(contents(&small::open().unwrap()).unwrap() == expected);
        assert_eq!(salt(), first);
    }
}

#[test]
fn damage_to_the_checksums_costs_at_most_a_restart() {
    let mount = Mount::new(Disk::default());
    let (mut store, _) = filled(SIZES);
    add_old_record(&mut store);
    let expected = contents(&store).unwrap();
    mount.cut(Cut::LoseAll, store);
    let in_each_sector = (0..read(SUMS).len() as u64).step_by(512).map(|at| 8 * at + 300);
    let mut restarts = 0;
    for damage in
        Damage::all_over(&path(SUMS), 8).into_iter().chain(in_each_sector.map(Damage::FlippedBit))
    {
        let _trial = Mount::new(mount.disk());
        damage.apply(&path(SUMS));
        let read_all = || contents(&small::open()?).map_err(Error::store);
        let found = read_all().unwrap_or_else(|error| {
            let text = error.to_string();
            let is_named = text.starts_with(path(SUMS).to_str().unwrap());
            assert!(matches!(error, Error::Data(_)) && is_named, "{damage:?}: {text}");
            assert!(text.contains("start the node again"), "{text}");
            restarts += 1;
            read_all().unwrap()
        });
        assert!(found == expected, "{damage:?}");
    }
    assert!(restarts > 0);
}
