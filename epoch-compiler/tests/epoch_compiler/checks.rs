//! The stake function's check of transactions: in bulk, and once at each process.

use std::{cell::Cell, time::Duration};

use certify::{Epoch, ValidatorId};
use epoch_compiler::ledger::{InvalidTransaction, Ledger};
use epoch_compiler::{
    Candidate, ChainId, Genesis, MemoryStore, Refusal, Registry, StakeFunction, Validator,
    wire::Frame,
};
use log_core::Batch;
use serde::{Deserialize, Serialize};

use crate::rig::*;

/// Transfers, of which some are cut short or have a byte changed. A few of those are then only data.
fn mixed(chain: &ChainId, count: usize) -> Vec<Vec<u8>> {
    let make = |index: usize| {
        let mut bytes = signed(chain, index % 5, index as u64, &[transfer(1, 1)]);
        let place = index / 6 % bytes.len();
        match index % 6 {
            1 => bytes[place] ^= 1,
            4 => bytes.truncate(place + 1),
            _ => {}
        }
        bytes
    };
    (0..count).map(make).collect()
}

#[test]
fn checking_in_bulk_gives_each_transaction_its_own_result() {
    let chain = genesis(&[1]).id().unwrap();
    let transactions = mixed(&chain, 500);
    let transactions: Vec<_> = transactions.iter().map(Vec::as_slice).collect();
    let alone: Vec<_> = transactions.iter().map(|bytes| Ledger::check(&chain, bytes)).collect();
    for invalid in [
        InvalidTransaction::Malformed,
        InvalidTransaction::Signature,
        InvalidTransaction::Version(0),
    ] {
        assert!(alone.contains(&Err(invalid)), "{invalid}");
    }
    assert_eq!(Ledger::check_all(&chain, &transactions), alone);
}

#[test]
fn only_the_valid_transactions_of_a_request_or_of_a_peers_batch_reach_the_log() {
    let mut net = Network::new(genesis(&[1; 3]), 3);
    let chain = net.genesis.id().unwrap();
    let transactions = mixed(&chain, 600);
    let (submitted, injected) = transactions.split_at(300);
    let outcomes = net[0].validator_mut().submit_all(submitted);
    for (outcome, bytes) in outcomes.into_iter().zip(submitted) {
        let expected = Ledger::check(&chain, bytes).map_err(|it| Refusal::Invalid(it.to_string()));
        assert_eq!(outcome.map(drop), expected);
    }
    net.inject(STRANGER, 0, &[Frame::Batch(Batch::of_transactions(0, injected).unwrap())]);
    net.run_for(10 * DELTA);
    for process in net.up() {
        for bytes in &transactions {
            assert_eq!(process.count(bytes), usize::from(Ledger::check(&chain, bytes).is_ok()));
        }
    }
}

thread_local! {
    pub static CHECKS: Cell<usize> = const { Cell::new(0) };
}

/// A ledger that counts its checks, refuses `bad`, and whose bulk check answers for nothing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Counting(Ledger);

pub fn counting(plain: Genesis<Ledger>) -> Genesis<Counting> {
    Genesis::new(plain.params, Counting(plain.state))
}

impl StakeFunction for Counting {
    type Invalid = InvalidTransaction;

    fn check(_: &ChainId, transaction: &[u8]) -> Result<(), InvalidTransaction> {
        CHECKS.set(CHECKS.get() + 1);
        if transaction == b"bad" { Err(InvalidTransaction::Malformed) } else { Ok(()) }
    }

    fn check_all(_: &ChainId, _: &[&[u8]]) -> Vec<Result<(), InvalidTransaction>> {
        Vec::new()
    }

    fn apply(&mut self, _: &[u8]) {}

    fn slash(&mut self, _: &ValidatorId, _: Epoch) {}

    fn evidence_epochs(&self) -> u32 {
        0
    }

    fn close_epoch(&mut self, _: Epoch) {}

    fn candidates(&self) -> Vec<Candidate> {
        self.0.candidates()
    }
}

#[test]
fn a_process_checks_its_clients_transactions_once_even_if_the_bulk_check_miscounts() {
    let genesis = counting(endless(genesis(&[1])));
    let (registry, store) = (Registry::new().with::<Toy>(), &mut MemoryStore::default());
    let mut validator =
        Validator::open(&genesis, &registry, options(&[0]), store, Duration::ZERO).unwrap();
    let outcomes = validator.submit_all(&["one", "bad", "two"]);
    assert!(outcomes.iter().map(Result::is_ok).eq([true, false, true]));
    for tick in 0..10 {
        validator.step(tick * DELTA, [], store).unwrap().sync().unwrap();
    }
    assert_eq!(validator.head().len, 2);
    assert!(matches!(validator.submit(b"one"), Err(Refusal::Final(_))));
    assert_eq!(CHECKS.get(), 3);
}
