//! Why a validator refuses to open.

use std::time::Duration;

use epoch_compiler::ledger::Ledger;
use epoch_compiler::{
    Error, Genesis, GenesisError, Key, MemoryStore, Options, ProtocolChoice, ProtocolError,
    Records, Registry, Store, Table, Validator,
};
use quit_enhance::{Context, Input, Protocol, Resilience, Roster, Setup, Spec};

use crate::rig::*;

/// A protocol that tolerates less than the toy does.
struct Fragile;

impl Protocol for Fragile {
    type Config = ();
    type Message = ();
    const SPEC: Spec = Spec::new("fragile", 1).resilience(match Resilience::new(1, 5) {
        Ok(fifth) => fifth,
        Err(_) => unreachable!(),
    });

    fn liveness_bound(_: &(), _: &Roster, delta: Duration) -> Duration {
        delta
    }

    fn start(_: &(), _: Setup, _: &mut Context<()>) -> Self {
        Self
    }

    fn step(&mut self, _: Input<()>, _: &mut Context<()>) {}
}

fn open_error(
    genesis: &Genesis<Ledger>,
    registry: &Registry,
    identifiers: &[usize],
    store: &mut dyn Store,
) -> Option<Error> {
    Validator::open(genesis, registry, options(identifiers), store, Duration::ZERO).err()
}

fn toy() -> Registry {
    Registry::new().with::<Toy>()
}

/// A chain of one validator, in its second epoch.
fn used() -> Network {
    let mut net = Network::new(genesis(&[1]), 1);
    net.run_to_epoch(2);
    net.finalize(0, "something");
    net
}

#[test]
fn another_chains_store_is_refused_and_left_usable() {
    let mut net = used();
    let error = open_error(&another_chain(&net.genesis), &toy(), &[0], &mut net[0].disk);
    assert!(matches!(error, Some(Error::OtherChain)), "{error:?}");
    net.restart(0);
    net.finalize(0, "something else");
    assert_eq!(net[0].count("something"), 1);
}

#[test]
fn a_record_of_an_unknown_version_is_refused_by_name() {
    for table in [Table::Epochs, Table::Segments] {
        let mut net = used();
        let (last, record) = net[0].disk.table(table).pop_last().unwrap();
        let mut bytes = record[..record.len() - 4].to_vec();
        bytes[0] = 200;
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        net[0].disk.put(last, bytes.into()).unwrap();

        let error = open_error(&net.genesis.clone(), &toy(), &[0], &mut net[0].disk);
        let named = matches!(error, Some(Error::Version { key, version: 200 }) if key == last);
        assert!(named, "{error:?}");
    }
}

#[test]
fn recovery_from_forks_is_refused_under_tickets() {
    let mut genesis = genesis(&[1; 4]);
    genesis.params.eaac = Some(DELTA);
    assert!(open_error(&genesis, &toy(), &[0], &mut MemoryStore::default()).is_none());
    genesis.params.protocol.mapping = "tickets".parse().unwrap();
    let error = open_error(&genesis, &toy(), &[0], &mut MemoryStore::default()).unwrap();
    assert!(matches!(error, Error::Genesis(GenesisError::Eaac(_))), "{error}");
}

#[test]
fn no_identity_or_a_repeated_one_is_refused() {
    for identifiers in [&[][..], &[0, 1, 0]] {
        let error = open_error(&genesis(&[1]), &toy(), identifiers, &mut MemoryStore::default());
        assert!(matches!(error, Some(Error::Identities)), "{error:?}");
    }
}

#[test]
fn a_resilience_over_the_protocols_is_refused() {
    let (mut genesis, registry) = (genesis(&[1]), Registry::new().with::<Fragile>());
    genesis.params.protocol = ProtocolChoice::of::<Fragile>(&()).unwrap();
    assert!(open_error(&genesis, &registry, &[0], &mut MemoryStore::default()).is_none());

    genesis.params.protocol.resilience = Resilience::new(1, 4).unwrap();
    let error = open_error(&genesis, &registry, &[0], &mut MemoryStore::default());
    let Some(Error::Genesis(GenesisError::Protocol(ProtocolError::Unsuited { name, reason }))) =
        error
    else {
        panic!("{error:?}");
    };
    assert!(name == "fragile" && reason.contains("resilience"), "{name} {reason}");
}

#[test]
fn key_erasure_without_entropy_is_refused_before_any_key_is_stored() {
    let (mut genesis, mut store) = (genesis(&[1]), MemoryStore::default());
    genesis.params.key_erasure = true;
    let options = Options::new([identity(0)]);
    let error = Validator::open(&genesis, &toy(), options, &mut store, Duration::ZERO).err();
    assert!(matches!(error, Some(Error::NoEntropy)), "{error:?}");
    assert_eq!(store.keys(Key::span(Table::Keys, 0..=u64::MAX)).unwrap(), []);
}

#[test]
fn a_step_that_is_not_synced_stops_the_validator_until_it_is_opened_again() {
    let (genesis, store, now) = (genesis(&[1]), &mut MemoryStore::default(), Duration::ZERO);
    let mut validator = Validator::open(&genesis, &toy(), options(&[0]), store, now).unwrap();
    drop(validator.step(now, [], store).unwrap());
    assert!(matches!(validator.step(now, [], store), Err(Error::Stopped)));
    let mut validator = Validator::open(&genesis, &toy(), options(&[0]), store, now).unwrap();
    assert!(validator.step(now, [], store).unwrap().sync().unwrap().entered[0].validating);
}
