//! `DiskStore` under a team's own driver, through the crate's public API.

use std::sync::mpsc;
use std::{fs, time::Duration};

use certify::{Epoch, MemberKeys, SecretKey, ValidatorId};
use epoch_compiler::ledger::Ledger;
use epoch_compiler::{
    BackgroundStore, ChainId, Genesis, Identity, Key, Options, Params, ProtocolChoice, Records,
    Registry, Store, Table, Validator,
};
use inner_tendermint::Tendermint;
use pos_node::{DiskStore, Error};
use stake::Stake;
use tempfile::TempDir;

fn identity(seed: u8) -> Identity {
    let key = SecretKey::from_seed([seed; 32]);
    Identity::new(ValidatorId::of(&key.public()), key)
}

fn genesis(name: &str) -> Genesis<Ledger> {
    let Identity { id, signing_key, .. } = identity(1);
    let mut ledger = Ledger::new(Default::default());
    ledger.register(id, MemberKeys::new(signing_key.public()));
    ledger.bond(id, id, Stake(1)).unwrap();
    let protocol = ProtocolChoice::of::<Tendermint>(&Default::default()).unwrap();
    Genesis::new(Params::new(name, protocol, Duration::from_millis(100)), ledger)
}

fn registry() -> Registry {
    Registry::new().with::<Tendermint>()
}

fn chain() -> ChainId {
    genesis("chain").id().unwrap()
}

fn new_folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    DiskStore::init(&folder, identity(1).id).map(|()| folder).unwrap()
}

fn open(folder: &TempDir) -> Result<DiskStore, Error> {
    DiskStore::open(folder, identity(1).id, chain())
}

fn open_validator(store: &mut DiskStore) -> Validator<Ledger> {
    let options = Options::new([identity(1)]);
    store.open_validator(&genesis("chain"), &registry(), options, Duration::ZERO).unwrap()
}

/// Drives the only validator of a chain for a few steps, and returns the length of its log.
fn drive(
    mut validator: Validator<Ledger>,
    store: &mut DiskStore,
    transaction: &str,
) -> Result<u64, epoch_compiler::Error> {
    validator.submit(transaction.as_bytes()).unwrap();
    for step in 0..20 {
        validator.step(Duration::from_millis(10 * step), [], store)?.sync()?;
    }
    Ok(validator.head().len)
}

#[test]
fn a_driver_finalizes_on_it_and_goes_on_after_reopening() {
    let folder = new_folder();
    for (transaction, len) in [("one", 1), ("two", 2)] {
        let mut store = open(&folder).unwrap();
        assert_eq!(drive(open_validator(&mut store), &mut store, transaction).unwrap(), len);
    }
}

#[test]
fn it_opens_once_at_a_time_and_only_with_a_signers_record() {
    let folder = TempDir::new().unwrap();
    let id = identity(1).id;
    assert!(matches!(open(&folder), Err(Error::SignerRecord { .. })));
    DiskStore::init(&folder, id).unwrap();
    let store = open(&folder).unwrap();
    assert!(matches!(open(&folder), Err(Error::Locked { .. })));
    let vouched = DiskStore::set_sign_from(&folder, id, chain(), Epoch(1));
    assert!(matches!(vouched, Err(Error::Locked { .. })));
    drop(store);

    // A second `init` cannot make used keys look new, with their record or without it.
    assert!(matches!(DiskStore::init(&folder, id), Err(Error::File { .. })));
    fs::remove_file(folder.path().join("signer.record")).unwrap();
    DiskStore::init(&folder, id).unwrap();
    assert!(matches!(open(&folder), Err(Error::SignerRecord { .. })));
}

#[test]
fn it_opens_no_validator_of_another_id_or_chain() {
    let folder = new_folder();
    let mut store = open(&folder).unwrap();
    let mut refusal = |name, seed| {
        let options = Options::new([identity(seed)]);
        store.open_validator(&genesis(name), &registry(), options, Duration::ZERO).err()
    };
    assert!(matches!(refusal("chain", 2), Some(Error::OtherIdentity(id)) if id == identity(2).id));
    let other_chain = refusal("other", 1);
    assert!(matches!(other_chain, Some(Error::Validator(epoch_compiler::Error::OtherChain))));
}

#[test]
fn nothing_is_signed_before_sign_from_however_the_validator_is_opened() {
    let folder = TempDir::new().unwrap();
    DiskStore::set_sign_from(&folder, identity(1).id, chain(), Epoch(3)).unwrap();

    let mut store = open(&folder).unwrap();
    let options = Options::new([identity(1)]);
    let careless =
        Validator::open(&genesis("chain"), &registry(), options, &mut store, Duration::ZERO);
    let error = drive(careless.unwrap(), &mut store, "one").unwrap_err();
    assert!(error.to_string().contains("use DiskStore::open_validator"), "{error}");
    drop(store);

    let mut store = open(&folder).unwrap();
    assert_eq!(store.sign_from(), Epoch(3));
    assert_eq!(drive(open_validator(&mut store), &mut store, "two").unwrap(), 0);
}

#[test]
fn after_a_failed_write_it_takes_no_more_until_it_is_reopened() {
    let folder = new_folder();
    let mut store = open(&folder).unwrap();
    let key = *Key::span(Table::Pool, 0..=0).start();
    fs::remove_dir(folder.path().join("data/payloads")).unwrap();
    assert!(store.put(key, vec![1; 100_000].into()).and_then(|()| store.sync()).is_err());
    fs::create_dir(folder.path().join("data/payloads")).unwrap();
    assert!(store.put(key, [1].into()).is_err() && store.sync().is_err());
    drop(store);
    assert!(open(&folder).unwrap().put(key, [1].into()).is_ok());
}

#[test]
fn its_threads_make_each_call_in_order_and_only_once_the_writes_before_it_are_on_the_disk() {
    const STEPS: u64 = 300;
    let folder = new_folder();
    let (mut store, (called, calls)) = (open(&folder).unwrap(), mpsc::channel());
    let key = |step| *Key::span(Table::Pool, step..=step).start();
    let value = |step: u64| step.to_be_bytes().repeat(1 + step as usize % 3 * 2000);
    for step in 0..STEPS {
        store.put(key(step), value(step).into()).and_then(|()| store.start_sync()).unwrap();
        let called = called.clone();
        store.after_syncs(Box::new(move || called.send(step).unwrap())).unwrap();
        assert_eq!(*store.get(&key(step / 2)).unwrap().unwrap(), value(step / 2));
    }
    assert!(calls.iter().take(STEPS as usize).eq(0..STEPS));
    drop(store);
    let store = open(&folder).unwrap();
    assert!((0..STEPS).all(|step| *store.get(&key(step)).unwrap().unwrap() == value(step)));
}

#[test]
fn after_a_sync_has_failed_in_the_background_no_call_is_made_and_the_cause_is_returned() {
    let folder = new_folder();
    let (mut store, (called, calls)) = (open(&folder).unwrap(), mpsc::channel());
    fs::remove_dir(folder.path().join("data/payloads")).unwrap();
    store.put(*Key::span(Table::Pool, 0..=0).start(), vec![1; 100_000].into()).unwrap();
    store.start_sync().unwrap();
    let cause = loop {
        let called = called.clone();
        if let Err(cause) = store.after_syncs(Box::new(move || called.send(()).unwrap())) {
            break cause;
        }
    };
    assert!(cause.to_string().contains("data/payloads"), "{cause}");
    drop(store);
    assert!(calls.try_recv().is_err());
}
