//! The reference stake function.

use certify::Epoch;
use epoch_compiler::ledger::{
    Account, Action, InvalidTransaction, Ledger, LedgerParams, SupplyOverflow,
};
use epoch_compiler::{ChainId, Refusal, StakeFunction, wire::Frame};
use log_core::Digest;
use stake::Stake;

use crate::rig::*;

const CHAIN: ChainId = ChainId(Digest([1; 32]));

/// A ledger in which 0 is a validator with no stake, and 1 has all the funds.
struct Books {
    ledger: Ledger,
    epoch: Epoch,
}

impl Books {
    fn new(funds: u128) -> Self {
        Self::with(funds, LedgerParams::default())
    }

    fn rewarding(funds: u128, per_million: u32) -> Self {
        let mut params = LedgerParams::default();
        params.reward_per_million = per_million;
        Self::with(funds, params)
    }

    fn with(funds: u128, params: LedgerParams) -> Self {
        let mut ledger = Ledger::new(params);
        ledger.register(id(0), keys(0));
        ledger.fund(id(1), Stake(funds)).unwrap();
        Self { ledger, epoch: Epoch(1) }
    }

    fn apply(&mut self, account: usize, nonce: u64, actions: &[Action]) {
        let (transaction, supply) = (signed(&CHAIN, account, nonce, actions), self.ledger.supply());
        Ledger::check(&CHAIN, &transaction).unwrap();
        self.ledger.apply(&transaction);
        assert_eq!(self.ledger.supply(), supply, "{actions:?} changed the supply");
    }

    /// Applies a transaction with the account's next nonce.
    fn act(&mut self, account: usize, actions: &[Action]) {
        self.apply(account, self.account(account).nonce(), actions);
    }

    fn close_epoch(&mut self) {
        self.ledger.close_epoch(self.epoch);
        self.epoch = self.epoch.next();
    }

    fn account(&self, who: usize) -> Account {
        self.ledger.account(&id(who)).cloned().unwrap_or_default()
    }

    fn balance(&self, who: usize) -> u128 {
        self.account(who).balance().0
    }

    fn stakes(&self) -> Vec<(usize, u128)> {
        let staked = self.ledger.candidates().into_iter().filter(|c| c.stake.0 > 0);
        staked.map(|candidate| (who(&candidate.id), candidate.stake.0)).collect()
    }
}

fn register(who: usize) -> Action {
    Action::Register(Box::new(keys(who)))
}

#[test]
fn a_transfer_moves_funds_that_the_sender_has() {
    let mut books = Books::new(100);
    books.act(1, &[transfer(2, 30)]);
    books.act(2, &[transfer(3, 31)]);
    books.act(1, &[transfer(1, 70)]);
    assert_eq!([1, 2, 3].map(|who| books.balance(who)), [70, 30, 0]);
}

#[test]
fn any_account_can_bond_to_a_validator_and_only_it_can_unbond() {
    let mut books = Books::new(100);
    books.act(1, &[transfer(2, 30), bond(0, 10)]);
    books.act(2, &[bond(0, 25)]);
    assert_eq!(books.stakes(), [(0, 35)]);
    assert_eq!((books.balance(2), books.account(2).bonded(&id(0))), (5, Stake(25)));
    books.act(0, &[unbond(0, 1)]);
    books.act(1, &[unbond(0, 11)]);
    assert_eq!(books.stakes(), [(0, 35)]);
}

#[test]
fn stake_counts_once_its_validator_registers_which_it_can_do_once() {
    let mut books = Books::new(100);
    books.act(1, &[bond(1, 40)]);
    assert_eq!(books.stakes(), []);
    books.act(1, &[register(1)]);
    books.act(1, &[register(2)]);
    assert_eq!(books.stakes(), [(1, 40)]);
    assert_eq!(books.ledger.candidates()[0].keys, keys(1));
}

#[test]
fn an_account_that_never_received_anything_cannot_enter_the_ledger() {
    let mut books = Books::new(100);
    let before = books.ledger.clone();
    books.act(2, &[register(2)]);
    assert_eq!(books.ledger, before);
}

#[test]
fn unbonded_stake_stops_counting_at_once_and_returns_after_the_delay() {
    for delay in [0, 1, 4] {
        let mut params = LedgerParams::default();
        params.unbonding_epochs = delay;
        let mut books = Books::with(100, params);
        books.act(1, &[bond(0, 100)]);
        books.close_epoch();
        books.act(1, &[unbond(0, 60)]);
        assert_eq!(books.stakes(), [(0, 40)]);
        for _ in 0..=delay {
            assert_eq!((books.balance(1), books.account(1).unbonding().0), (0, 60));
            books.close_epoch();
            assert_eq!(books.ledger.supply().0, 100);
        }
        assert_eq!((books.balance(1), books.account(1).unbonding().0), (60, 0));
    }
}

#[test]
fn there_is_no_reward_by_default() {
    let mut books = Books::new(1 << 40);
    books.act(1, &[bond(0, 1 << 40)]);
    (0..3).for_each(|_| books.close_epoch());
    assert_eq!((books.balance(1), books.ledger.supply().0), (0, 1 << 40));
}

#[test]
fn a_reward_is_paid_on_what_stood_behind_a_validator_for_a_whole_epoch() {
    let mut books = Books::rewarding(2000, 10_000);
    books.act(1, &[bond(0, 1099), bond(STRANGER, 901)]);
    books.close_epoch();
    assert_eq!(books.balance(1), 0);
    books.close_epoch();
    assert_eq!(books.balance(1), 10);
    books.act(1, &[unbond(0, 600), bond(0, 10)]);
    books.close_epoch();
    assert_eq!((books.balance(1), books.ledger.supply().0), (4, 2014));
}

#[test]
fn only_the_next_nonce_takes_effect() {
    let mut books = Books::new(100);
    for (nonce, received) in [(1, 0), (u64::MAX, 0), (0, 10), (0, 10), (1, 20)] {
        books.apply(1, nonce, &[transfer(2, 10)]);
        assert_eq!(books.balance(2), received, "nonce {nonce}");
    }
    assert_eq!(books.account(1).nonce(), 2);
}

#[test]
fn a_transaction_that_came_before_its_turn_can_be_made_again_with_a_salt() {
    let mut net = Network::new(endless(genesis(&[1; 3])), 3);
    let chain = net.genesis.id().unwrap();
    let account = |net: &Network, who| net[0].validator().state().account(&id(who)).cloned();
    let early = signed(&chain, OWNER, 1, &[transfer(STRANGER, 5)]);
    net.finalize(0, &early);
    net.finalize(0, signed(&chain, OWNER, 0, &[]));
    assert_eq!(account(&net, STRANGER), None);
    assert!(matches!(net[0].validator_mut().submit(&early), Err(Refusal::Final(_))));

    for salt in [1, 2] {
        net.finalize(0, signed(&chain, OWNER, 1, &[transfer(STRANGER, 5), Action::Salt(salt)]));
        assert_eq!(account(&net, STRANGER).unwrap().balance(), Stake(5));
        assert_eq!(account(&net, OWNER).unwrap().nonce(), 2);
    }
}

#[test]
fn a_transaction_that_fails_uses_its_nonce_and_does_nothing_else() {
    let sound = [transfer(2, 50), bond(0, 30), unbond(0, 10), register(1)];
    for last in [transfer(2, 21), bond(0, 21), unbond(0, 21), register(1), transfer(2, 0)] {
        let (mut books, mut idle) = (Books::new(100), Books::new(100));
        books.act(1, &[&sound[..], std::slice::from_ref(&last)].concat());
        idle.act(1, &[]);
        assert_eq!((&books.ledger, books.account(1).nonce()), (&idle.ledger, 1), "{last:?}");

        books.act(1, &sound);
        assert_eq!((books.balance(2), books.stakes()), (50, vec![(0, 20)]));
    }
}

#[test]
fn a_transaction_that_is_cut_short_or_altered_is_invalid_or_only_data() {
    let transaction = signed(&CHAIN, 1, 0, &[transfer(2, 10)]);
    let untouched = Books::new(100).ledger;
    for index in 0..transaction.len() {
        let mut altered = transaction.clone();
        altered[index] ^= 1;
        for bytes in [&altered[..], &transaction[..index]] {
            let mut ledger = untouched.clone();
            if Ledger::check(&CHAIN, bytes).is_ok() {
                ledger.apply(bytes);
            }
            assert_eq!(ledger, untouched, "byte {index}");
        }
    }
}

#[test]
fn a_transaction_signed_for_another_chain_is_refused_and_kept_out_of_the_log() {
    let mut net = Network::new(genesis(&[1; 3]), 3);
    let other = another_chain(&net.genesis).id().unwrap();
    let foreign = signed(&other, OWNER, 0, &[transfer(1, 5)]);
    assert_eq!(Ledger::check(&other, &foreign), Ok(()));
    let refusal = Refusal::Invalid(InvalidTransaction::Signature.to_string());
    assert_eq!(net[0].validator_mut().submit(&foreign), Err(refusal));

    net.inject(STRANGER, 0, &[Frame::Batch(batch(&foreign))]);
    net.run_for(10 * DELTA);
    assert_eq!((net[1].sequence(), net[1].validator().head().len), (1, 0));
    assert_eq!(*net[1].validator().state(), net.genesis.state);
}

#[test]
fn the_largest_supply_moves_without_overflow() {
    const ALL: u128 = u128::MAX;
    let mut books = Books::new(ALL);
    assert_eq!(books.ledger.fund(id(2), Stake(1)), Err(SupplyOverflow));
    assert_eq!(books.ledger.bond(id(2), id(0), Stake(1)), Err(SupplyOverflow));
    books.act(1, &[transfer(2, ALL), transfer(2, ALL)]);
    assert_eq!(books.balance(1), ALL);
    books.act(1, &[transfer(1, ALL), transfer(2, ALL)]);
    books.act(2, &[bond(0, ALL)]);
    assert_eq!(books.stakes(), [(0, ALL)]);
    books.act(2, &[unbond(0, ALL)]);
    (0..5).for_each(|_| books.close_epoch());
    assert_eq!((books.balance(2), books.ledger.supply().0), (ALL, ALL));
}

#[test]
fn a_reward_is_exact_on_huge_stakes_and_is_not_paid_past_the_largest_supply() {
    let half = u128::MAX / 2;
    for (stake, rate, reward) in
        [(half, 500_000, half / 2), (half, u32::MAX, 0), (u128::MAX - 1, 1, 0)]
    {
        let mut books = Books::rewarding(stake, rate);
        books.act(1, &[bond(0, stake)]);
        (0..2).for_each(|_| books.close_epoch());
        assert_eq!((books.balance(1), books.ledger.supply().0), (reward, stake + reward));
    }
}

#[test]
fn a_chain_runs_on_nearly_the_largest_total_stake() {
    let mut net = Network::new(genesis(&[u128::MAX / 4 - 250; 4]), 3);
    net.finalize(1, restake(&net.genesis, &[0], &[4]));
    net.run_to_epoch(3);
    assert_eq!(members(net[0].validator().epoch()), [0, 1, 2, 3, 4]);
}
