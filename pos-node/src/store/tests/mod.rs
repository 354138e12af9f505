//! The store against one in memory, and against the loss of its files.

mod chain;
mod damage;
mod index_sums;
mod power;
mod small;

use std::os::unix::fs::PermissionsExt;
use std::{fs, path::Path};

use certify::{Epoch, ValidatorId};
use epoch_compiler::{ChainId, MemoryStore};
use log_core::Digest;
use tempfile::TempDir;

use super::{sizes::Sizes, *};
use crate::files::simulated::{Cut, Disk, Mount};
use crate::files::{self, Access, system};

const OWNER: Owner = Owner { id: ValidatorId([1; 32]), chain: ChainId(Digest([1; 32])) };
const STRANGER: Owner = Owner { id: ValidatorId([2; 32]), ..OWNER };

/// Whether the sweeps of crashes and of damage should take minutes and not seconds. `.ci/long disk` asks for that.
fn is_thorough() -> bool {
    std::env::var_os("POS_THOROUGH").is_some()
}

fn new_home() -> TempDir {
    let home = TempDir::new().unwrap();
    DiskStore::init(home.path(), OWNER.id).map(|()| home).unwrap()
}

/// A folder whose files are on a simulated disk, for as long as that is mounted.
fn simulated_home() -> (Mount, TempDir) {
    (Mount::new(Disk::default()), new_home())
}

fn open(home: &TempDir) -> DiskStore {
    DiskStore::open_with(home.path(), OWNER, None, Sizes::default()).unwrap()
}

fn refusal(home: &TempDir) -> String {
    DiskStore::open_with(home.path(), OWNER, None, Sizes::default())
        .expect_err("it is refused")
        .to_string()
}

fn key(table: Table, number: u64) -> Key {
    *Key::span(table, number..=number).start()
}

fn contents(store: &dyn Store, table: Table) -> Vec<(Key, Arc<[u8]>)> {
    let keys = store.keys(Key::span(table, 0..=u64::MAX)).unwrap();
    keys.into_iter().map(|key| (key, store.get(&key).unwrap().unwrap())).collect()
}

fn payload_bytes(home: &TempDir) -> u64 {
    let files = fs::read_dir(home.path().join("data/payloads")).unwrap();
    files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
}

/// Writes a journal record and the signer's record in each of `steps`.
fn sign(store: &mut DiskStore, steps: std::ops::Range<u8>) {
    for step in steps {
        store.put(key(Table::Journal, step.into()), [step; 100].into()).unwrap();
        store.put(key(Table::Signer, u64::from(step) % 2), [step].into()).unwrap();
        store.sync().unwrap();
    }
}

/// How many journal records there are, and the last step that the signer's record knows of.
fn progress(store: &DiskStore) -> (usize, Option<u8>) {
    let signed = contents(store, Table::Signer).iter().map(|(_, value)| value[0]).max();
    (contents(store, Table::Journal).len(), signed)
}

/// Stops the store, and leaves on the disk only what was synced.
fn cut_power(store: DiskStore, mount: &Mount) {
    mount.cut(Cut::LoseAll, store);
}

/// What a power cut would leave in `signer.record`.
fn synced_record(mount: &Mount, home: &TempDir) -> Vec<u8> {
    let _after = Mount::new(mount.disk().after(Cut::LoseAll));
    system().read(&home.path().join(SIGNER), u64::MAX).unwrap()
}

/// Writes a record that no signature rests on in each of `steps`.
fn follow(store: &mut DiskStore, steps: std::ops::Range<u8>) {
    for step in steps {
        store.put(key(Table::Segments, step.into()), [step].into()).unwrap();
        store.sync().unwrap();
    }
}

/// Writes a record of the case about `epoch`, in a step of its own.
fn testify(store: &mut DiskStore, epoch: u64, record: u8, words: &str) {
    let key = Key { part: Digest([record; 32]), ..key(Table::Cases, epoch) };
    store.put(key, words.as_bytes().into()).and_then(|()| store.sync()).unwrap();
}

fn close_case(store: &mut DiskStore, epoch: u64) {
    store.remove(Key::span(Table::Cases, epoch..=epoch)).and_then(|()| store.sync()).unwrap();
}

/// Copies the data folder to `name`, as a snapshot of its volume does. The store may be open.
fn back_up(home: &TempDir, name: &str) {
    copy(&home.path().join("data"), &home.path().join(name));
}

fn copy(from: &Path, to: &Path) {
    if system().metadata(from).unwrap().is_folder {
        files::create_folder(to).unwrap();
        system().list(from).unwrap().iter().for_each(|name| copy(&from.join(name), &to.join(name)));
    } else {
        files::replace(to, &system().read(from, u64::MAX).unwrap(), files::PUBLIC).unwrap();
    }
}

/// Puts the folder `name` in place of the data folder.
fn restore(home: &TempDir, name: &str) {
    lose_data(home);
    system().rename(&home.path().join(name), &home.path().join("data")).unwrap();
}

fn lose_data(home: &TempDir) {
    let mut names = (0..).map(|number| home.path().join(format!("lost {number}")));
    let away = names.find(|path| !files::exists(path)).unwrap();
    system().rename(&home.path().join("data"), &away).unwrap();
}

fn damage_frame(home: &TempDir, frame: u64) {
    let wal = system().open(&home.path().join("data/journal.wal"), Access::Update).unwrap();
    wal.write_all_at(b"rot", frame * blocks::BLOCK as u64 + 100).unwrap();
}

#[test]
fn it_holds_what_a_map_would_and_after_a_crash_what_was_synced() {
    let (home, mut rng) = (new_home(), fastrand::Rng::with_seed(1));
    let (mut store, mut model, mut durable) =
        (open(&home), MemoryStore::default(), MemoryStore::default());
    let mut last: Arc<[u8]> = [0].into();
    for _ in 0..1500 {
        let (table, number) = ([Table::Pool, Table::Journal][rng.usize(..2)], rng.u64(..12));
        match rng.u8(..100) {
            0..55 => {
                if rng.bool() {
                    last = vec![rng.u8(..); [0, 1, 5000, LARGE, 70_001][rng.usize(..5)]].into();
                }
                store.put(key(table, number), last.clone()).unwrap();
                model.put(key(table, number), last.clone()).unwrap();
            }
            55..75 => {
                let range = key(table, number)..=key(table, number + rng.u64(..3) * 2);
                store.remove(range.clone()).unwrap();
                model.remove(range).unwrap();
            }
            75..94 => (_, durable) = (store.sync().unwrap(), model.clone()),
            94..98 => (_, durable) = (store.flush().unwrap(), model.clone()),
            _ => {
                drop(store);
                (store, model) = (open(&home), durable.clone());
            }
        }
        assert!(contents(&store, table) == contents(&model, table));
        assert!(store.get(&key(table, number)).unwrap() == model.get(&key(table, number)).unwrap());
    }
}

#[test]
fn it_keeps_the_contract_of_a_store() {
    let home = new_home();
    let outcome = epoch_compiler::check_store(open(&home), |store| {
        drop(store);
        Ok(open(&home))
    });
    assert!(outcome.is_ok(), "{outcome:?}");
}

#[test]
fn it_keeps_the_contract_of_a_store_across_power_cuts() {
    let (mount, home) = simulated_home();
    let outcome = epoch_compiler::check_store(open(&home), |store| {
        cut_power(store, &mount);
        Ok(open(&home))
    });
    assert!(outcome.is_ok(), "{outcome:?}");
}

#[test]
fn a_step_too_large_for_the_write_ahead_log_is_durable_too() {
    let home = new_home();
    let mut store = open(&home);
    (0..1100)
        .for_each(|number| store.put(key(Table::Pool, number), vec![7; LARGE - 1].into()).unwrap());
    store.sync().unwrap();
    sign(&mut store, 0..2);
    drop(store);
    let store = open(&home);
    assert_eq!((contents(&store, Table::Pool).len(), progress(&store)), (1100, (2, Some(1))));
}

#[test]
fn a_batch_is_written_once_and_its_file_goes_with_its_last_key() {
    let home = new_home();
    let (mut store, tables) =
        (open(&home), [Table::Pool, Table::JournalBatches, Table::LogBatches]);
    for number in 0..70 {
        let batch: Arc<[u8]> = vec![number; 1 << 20].into();
        for table in tables {
            store.put(key(table, number.into()), batch.clone()).unwrap();
        }
        store.sync().unwrap();
    }
    let mut mebibytes_after = |table, numbers| {
        store.remove(Key::span(table, numbers)).and_then(|()| store.flush()).unwrap();
        payload_bytes(&home) >> 20
    };
    assert_eq!(mebibytes_after(Table::Pool, 0..=69), 70);
    assert_eq!(mebibytes_after(Table::JournalBatches, 0..=69), 70);
    assert_eq!(mebibytes_after(Table::LogBatches, 1..=63), 70);
    assert_eq!(mebibytes_after(Table::LogBatches, 0..=0), 6);
    assert!(
        contents(&store, Table::LogBatches)
            .iter()
            .all(|(key, value)| value[1 << 19] == key.number as u8)
    );
}

#[test]
fn a_torn_last_frame_is_no_damage() {
    let home = new_home();
    let mut store = open(&home);
    sign(&mut store, 0..4);
    let before = fs::read(home.path().join("signer.record")).unwrap();
    sign(&mut store, 4..5);
    drop(store);
    damage_frame(&home, 4);
    fs::write(home.path().join("signer.record"), before).unwrap();
    assert_eq!(progress(&open(&home)), (4, Some(3)));
}

#[test]
fn after_a_power_cut_whatever_loses_synced_steps_leaves_the_signers_record_ahead_of_the_journal() {
    type Loss = fn(&TempDir);
    let losses: [(Loss, usize); 5] = [
        (|home| damage_frame(home, 2), 2),
        (|home| damage_frame(home, 4), 4),
        (|home| system().remove(&home.path().join("data/journal.wal")).unwrap(), 0),
        (lose_data, 0),
        (|home| restore(home, "one step earlier"), 4),
    ];
    for (lose, left) in losses {
        let (mount, home) = simulated_home();
        let mut store = open(&home);
        sign(&mut store, 0..4);
        back_up(&home, "one step earlier");
        sign(&mut store, 4..5);
        cut_power(store, &mount);
        lose(&home);
        for _ in 0..2 {
            assert_eq!(progress(&open(&home)), (left, Some(4)));
        }
    }
}

#[test]
fn a_power_cut_between_the_two_syncs_of_a_step_is_no_damage() {
    let (mount, home) = simulated_home();
    let mut store = open(&home);
    sign(&mut store, 0..4);
    let before = synced_record(&mount, &home);
    sign(&mut store, 4..5);
    drop(store);
    files::replace(&home.path().join(SIGNER), &before, files::SECRET).unwrap();
    let store = open(&home);
    assert_eq!(progress(&store), (5, Some(4)));

    // The last step's messages go out now, so the copy must have caught up.
    cut_power(store, &mount);
    lose_data(&home);
    assert_eq!(progress(&open(&home)), (0, Some(4)));
}

#[test]
fn a_step_that_signs_nothing_does_not_sync_the_signers_record() {
    let (mount, home) = simulated_home();
    let mut store = open(&home);
    sign(&mut store, 0..2);
    let before = synced_record(&mount, &home);
    follow(&mut store, 0..3);
    assert_eq!(synced_record(&mount, &home), before);
    cut_power(store, &mount);
    let store = open(&home);
    assert_eq!((contents(&store, Table::Segments).len(), progress(&store)), (3, (2, Some(1))));
}

#[test]
fn a_sync_of_the_journal_leaves_the_signers_record_only_to_the_next_full_one() {
    type Sync = fn(&mut DiskStore) -> io::Result<()>;
    let (full, journal): (Sync, Sync) = (DiskStore::start_sync, DiskStore::start_journal_sync);
    let write: Sync = |store| store.stages.write(|| ());
    let cases: [(&[Sync], u8); 4] = [
        (&[journal], 1),
        (&[journal, write, full], 2),
        (&[full, journal], 2),
        (&[journal, full], 2),
    ];
    for (syncs, on_record) in cases {
        let (mount, home) = simulated_home();
        let mut store = open(&home);
        store.threads = Some(StageThread::idle());
        sign(&mut store, 0..2);
        store.put(key(Table::Journal, 2), [2].into()).unwrap();
        store.put(key(Table::Signer, 0), [2].into()).unwrap();
        syncs.iter().chain([&write]).for_each(|sync| sync(&mut store).unwrap());
        let progress_after = |cut, loses_data: bool| {
            let _after = Mount::new(mount.disk().after(cut));
            loses_data.then(|| lose_data(&home));
            progress(&open(&home))
        };
        assert_eq!(progress_after(Cut::LoseAll, false), (3, Some(2)));
        assert_eq!(progress_after(Cut::KeepAll, true), (0, Some(2)));
        assert_eq!(progress_after(Cut::LoseAll, true), (0, Some(on_record)));
    }
}

#[test]
fn a_data_folder_that_is_put_back_does_not_hide_what_was_signed_without_it() {
    let (mount, home) = simulated_home();
    let mut store = open(&home);
    sign(&mut store, 0..2);
    back_up(&home, "older");
    follow(&mut store, 0..20);
    cut_power(store, &mount);
    back_up(&home, "newer");

    restore(&home, "older");
    sign(&mut open(&home), 2..4);
    restore(&home, "newer");
    assert_eq!(progress(&open(&home)), (2, Some(3)));
}

#[test]
fn a_backup_from_before_the_record_was_lost_does_not_hide_what_was_signed_since() {
    let home = new_home();
    sign(&mut open(&home), 0..10);
    back_up(&home, "older");
    lose_data(&home);
    fs::remove_file(home.path().join(SIGNER)).unwrap();

    sign(
        &mut DiskStore::open_with(home.path(), OWNER, Some(Epoch(3)), Sizes::default()).unwrap(),
        20..22,
    );
    restore(&home, "older");
    assert_eq!(progress(&open(&home)), (10, Some(21)));
}

#[test]
fn a_node_that_has_lost_part_of_a_case_signs_nothing_about_its_epoch_until_the_data_is_back() {
    let losses: [fn(&TempDir); 2] = [lose_data, |home| restore(home, "older")];
    for lose in losses {
        let (mount, home) = simulated_home();
        let mut store = open(&home);
        testify(&mut store, 5, 0, "timely");
        back_up(&home, "older");
        testify(&mut store, 5, 1, "restart");
        cut_power(store, &mount);
        back_up(&home, "newer");

        lose(&home);
        let mut store = open(&home);
        assert_eq!(store.sign_from(), Epoch(6));
        // It hears of the fork again, and writes that down without signing.
        testify(&mut store, 5, 0, "late");
        testify(&mut store, 5, 1, "dismissed");
        drop(store);
        assert_eq!(open(&home).sign_from(), Epoch(6));

        restore(&home, "newer");
        assert_eq!(open(&home).sign_from(), Epoch(1));
    }
}

#[test]
fn a_closed_case_is_not_signed_in_again_and_a_later_one_is() {
    let (mount, home) = simulated_home();
    let mut store = open(&home);
    testify(&mut store, 5, 0, "timely");
    close_case(&mut store, 5);
    cut_power(store, &mount);
    lose_data(&home);

    let mut store = open(&home);
    assert_eq!(store.sign_from(), Epoch(6));
    testify(&mut store, 9, 0, "timely");
    cut_power(store, &mount);
    assert_eq!(open(&home).sign_from(), Epoch(6));
    lose_data(&home);
    assert_eq!(open(&home).sign_from(), Epoch(10));
}

#[test]
fn a_case_that_the_first_release_opened_is_guarded_from_the_next_start() {
    let home = new_home();
    let mut store = open(&home);
    store.change(Change::Put(key(Table::Cases, 5), Value::Inline([1].into())));
    store.sync().unwrap();
    drop(store);
    assert_eq!(open(&home).sign_from(), Epoch(1));
    lose_data(&home);
    assert_eq!(open(&home).sign_from(), Epoch(6));
}

#[test]
fn a_damaged_guard_is_refused_and_does_not_replace_its_copy() {
    let home = new_home();
    let mut store = open(&home);
    testify(&mut store, 5, 0, "timely");
    store.change(Change::Put(case_guard::KEY, Value::Inline([1; 9].into())));
    store.sync().unwrap();
    drop(store);
    assert!(refusal(&home).contains("is damaged; move data/ away"));
    lose_data(&home);
    assert_eq!(open(&home).sign_from(), Epoch(6));
}

#[test]
fn where_nothing_tells_what_was_signed_it_takes_the_operators_word_and_keeps_it() {
    let doubts: [fn(&TempDir, Vec<u8>); 5] = [
        |home, _| fs::write(home.path().join(SIGNER), signer::unused(&OWNER.id)).unwrap(),
        |home, _| {
            fs::remove_dir_all(home.path()).and_then(|()| fs::create_dir(home.path())).unwrap()
        },
        |home, _| fs::remove_file(home.path().join("signer.record")).unwrap(),
        |home, _| fs::write(home.path().join("signer.record"), [0; 512]).unwrap(),
        |home, older| {
            damage_frame(home, 3);
            fs::write(home.path().join("signer.record"), older).unwrap();
        },
    ];
    for doubt in doubts {
        let home = new_home();
        let mut store = open(&home);
        sign(&mut store, 0..3);
        let older = fs::read(home.path().join("signer.record")).unwrap();
        sign(&mut store, 3..6);
        drop(store);
        doubt(&home, older);
        for _ in 0..2 {
            assert!(refusal(&home).contains("`sign-from`"));
        }
        drop(DiskStore::open_with(home.path(), OWNER, Some(Epoch(9)), Sizes::default()).unwrap());
        assert_eq!(open(&home).sign_from(), Epoch(9));
    }
}

#[test]
fn the_record_of_other_keys_vouches_for_nothing() {
    let home = new_home();
    for _ in ["unused", "used"] {
        let refusal =
            DiskStore::open_with(home.path(), STRANGER, None, Sizes::default()).err().unwrap();
        assert!(refusal.to_string().contains("other keys"), "{refusal}");
        sign(&mut open(&home), 0..1);
    }
}

#[test]
fn without_its_index_it_is_refused_and_keeps_its_payloads() {
    let home = new_home();
    let mut store = open(&home);
    store.put(key(Table::Pool, 0), vec![7; LARGE].into()).and_then(|()| store.sync()).unwrap();
    drop(store);
    let (index, away) = (home.path().join("data/index.redb"), home.path().join("away"));
    fs::rename(&index, &away).unwrap();
    assert!(refusal(&home).contains("index.redb: is missing"));
    fs::rename(&away, &index).unwrap();
    assert_eq!(*contents(&open(&home), Table::Pool)[0].1, [7; LARGE]);
}

#[test]
fn another_chains_folder_is_refused() {
    let home = new_home();
    drop(
        DiskStore::open_with(
            home.path(),
            Owner { chain: ChainId(Digest([2; 32])), ..OWNER },
            None,
            Sizes::default(),
        )
        .unwrap(),
    );
    assert!(refusal(&home).contains("another chain"));
}

#[test]
fn a_secret_is_in_a_file_of_its_own_and_nowhere_else() {
    let (home, secret) = (new_home(), *b"thirty-two bytes of a secret key");
    let mut store = open(&home);
    store.put(key(Table::Keys, 1), secret.into()).and_then(|()| store.flush()).unwrap();
    for name in ["data/journal.wal", "data/index.redb"] {
        assert!(
            !fs::read(home.path().join(name)).unwrap().windows(32).any(|bytes| bytes == secret)
        );
    }
    let file = fs::read_dir(home.path().join("keys")).unwrap().next().unwrap().unwrap();
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(contents(&store, Table::Keys), [(key(Table::Keys, 1), secret.into())]);
    store.remove(Key::span(Table::Keys, 0..=1)).unwrap();
    assert!(!file.path().exists());
}

#[test]
fn a_data_folder_of_a_later_version_is_refused() {
    let home = new_home();
    drop(open(&home));
    let database = redb::Database::open(home.path().join("data/index.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    let meta = redb::TableDefinition::<(), &[u8]>::new("meta");
    transaction.open_table(meta).unwrap().insert((), &[2, 0][..]).unwrap();
    transaction.commit().unwrap();
    drop(database);
    assert!(refusal(&home).contains("format version 2 is unknown"));
}
