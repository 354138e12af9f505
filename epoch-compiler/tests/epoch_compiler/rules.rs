//! Who gets a seat under each version of the rules.

use std::collections::BTreeSet;

use certify::{
    Checkpoint, Epoch, EpochCommittee, MemberKeys, Purpose, Round, Sequence, ValidatorId,
};
use epoch_compiler::ledger::{Action, InvalidTransaction, Ledger, LedgerParams};
use epoch_compiler::{
    Candidate, ChainId, ChainRules, Genesis, GenesisError, MemoryStore, Registry, StakeFunction,
    Validator, Warning, wire::Frame,
};
use log_core::{Batch, Digest, Head};
use serde::{Deserialize, Serialize};
use stake::{Mapping, Resilience, Stake};

use crate::rig::*;

fn v2(stakes: &[u128]) -> Genesis<Ledger> {
    genesis(stakes).with_rules(ChainRules::V2)
}

fn seated(net: &Network) -> Vec<usize> {
    members(net[0].validator().epoch())
}

fn weight(epoch: &EpochCommittee, who: usize) -> u128 {
    epoch.committee().members().find(|(_, member, _)| **member == id(who)).unwrap().2.0
}

fn act(net: &mut Network, account: usize, actions: &[Action]) {
    let nonce = net[0].validator().state().account(&id(account)).unwrap().nonce();
    net.finalize(0, signed(&net.genesis.id().unwrap(), account, nonce, actions));
}

/// Makes member `who` send two votes for one checkpoint of epoch 1.
fn vote_twice(net: &mut Network, who: usize) {
    let epoch = net[0].validator().epoch().clone();
    let votes = [1, 2].map(|root| {
        let head = Head { len: 100, root: Digest([root; 32]) };
        let checkpoint =
            Checkpoint { epoch: Epoch(1), sequence: Sequence(100), head, closing: None };
        Frame::Vote(checkpoint.sign(Round::Vote, &epoch, &signing_key(who)))
    });
    net.inject(who, 1, &votes);
}

#[test]
fn version_2_is_another_chain_and_both_versions_decode_from_a_binary_format() {
    let (old, new) = (genesis(&[1; 3]), v2(&[1; 3]));
    assert_ne!(old.id(), new.id());
    assert_eq!(new.clone().with_rules(ChainRules::V1), old);
    for genesis in [old, new] {
        let bytes = postcard::to_stdvec(&(&genesis, 7u8)).unwrap();
        assert_eq!(postcard::from_bytes(&bytes), Ok((genesis, 7u8)));
    }
}

#[test]
fn version_2_refuses_a_short_delta_prime_a_shared_key_and_an_impossible_share() {
    let mut short = v2(&[1; 3]);
    short.params.eaac = Some(DELTA * 19);
    assert!(matches!(short.first_epoch(), Err(GenesisError::Eaac(_))));
    assert!(short.clone().with_rules(ChainRules::V1).first_epoch().is_ok());
    short.params.eaac = Some(DELTA * 20);
    assert!(short.first_epoch().is_ok());

    let mut shared = v2(&[1; 3]);
    shared.state.register(id(2), keys(1));
    assert_eq!(shared.first_epoch().unwrap_err(), GenesisError::SharedKey(id(2)));
    for share in [0, 1_000_001] {
        let genesis = genesis(&[1; 3]).with_rules(ChainRules::v2(share));
        assert_eq!(genesis.first_epoch().unwrap_err(), GenesisError::LeastSeat);
    }
}

#[test]
fn a_seat_takes_the_least_share_under_version_2_only() {
    let stakes = [500_000, 499_801, 100, 99];
    assert_eq!(ChainRules::V2.least_seat(Stake(stakes.iter().sum())), Stake(100));
    assert_eq!(members(&v2(&stakes).first_epoch().unwrap()), [0, 1, 2]);
    assert_eq!(members(&genesis(&stakes).first_epoch().unwrap()), [0, 1, 2, 3]);
    let everything = genesis(&stakes).with_rules(ChainRules::v2(1_000_000));
    assert_eq!(members(&everything.first_epoch().unwrap()), [0]);
    assert_eq!(ChainRules::V2.least_seat(Stake(u128::MAX)), Stake(u128::MAX / 10_000 + 1));
}

#[test]
fn bonding_past_the_limit_on_ids_freezes_only_a_version_1_committee() {
    for (rules, expected) in [(ChainRules::V1, vec![0, 1, 2, 3]), (ChainRules::V2, vec![0, 4])] {
        let mut genesis = genesis(&[4; 4]).with_rules(rules);
        genesis.params.protocol.mapping = Mapping::PerUnit;
        genesis.params.protocol.max_ids = 16;
        let mut net = Network::new(genesis, 5);
        act(&mut net, OWNER, &[bond(4, 17), unbond(1, 4), unbond(2, 4)]);
        vote_twice(&mut net, 3);
        net.run_to_epoch(3);
        assert!(net[0].validator().state().account(&id(3)).unwrap().is_slashed());
        assert_eq!(seated(&net), expected);
        assert!(net[0].validator().epoch().committee().id_count() <= 16);
    }
}

#[test]
fn version_2_makes_a_committee_of_any_stakes_under_any_mapping_and_limit() {
    let mut random = fastrand::Rng::with_seed(1);
    let mappings = [Mapping::Weighted, Mapping::PerUnit, Mapping::Tickets(Resilience::QUARTER)];
    for mapping in mappings.into_iter().cycle().take(90) {
        let (mut genesis, spread) = (v2(&[]), 1 << random.u32(0..100));
        for number in 0..random.usize(1..60) {
            genesis.state.register(dust_id(number), MemberKeys::new(dust_key(number).public()));
            genesis
                .state
                .bond(id(OWNER), dust_id(number), Stake(100 + random.u128(..spread)))
                .unwrap();
        }
        let max_ids = random.u32(1..40);
        genesis.params.protocol.mapping = mapping;
        genesis.params.protocol.max_ids = max_ids;
        let ids = genesis.first_epoch().unwrap().committee().id_count();
        assert!(ids <= max_ids);
    }
}

#[test]
fn scaling_keeps_every_one_of_nearly_equal_validators() {
    let mut genesis = v2(&[100, 100, 100, 101]);
    genesis.params.protocol.mapping = Mapping::PerUnit;
    genesis.params.protocol.max_ids = 4;
    assert_eq!(members(&genesis.first_epoch().unwrap()), [0, 1, 2, 3]);
}

#[test]
fn one_bond_of_a_fortieth_of_the_stake_gets_a_fortieth_of_a_per_unit_committee() {
    let mut genesis = v2(&[2500]);
    genesis.params.protocol.mapping = Mapping::PerUnit;
    seat_dust(&mut genesis, 1000, 100);
    let epoch = genesis.first_epoch().unwrap();
    assert_eq!((epoch.committee().size(), epoch.committee().id_count()), (1000, 1024));
    assert_eq!(weight(&epoch, 0), 25);
}

#[test]
fn a_quarter_of_the_stake_does_not_capture_a_running_per_unit_chain() {
    let mut genesis = v2(&[100; 6]);
    genesis.params.protocol.mapping = Mapping::PerUnit;
    genesis.params.protocol.max_ids = 7;
    let mut net = Network::new(genesis, 7);
    act(&mut net, OWNER, &[bond(6, 200)]);
    net.run_to_epoch(2);
    let epoch = net[0].validator().epoch();
    assert_eq!((weight(epoch, 6), epoch.committee().id_count()), (2, 7));
}

#[test]
fn the_slashed_leave_a_version_2_committee_even_when_nobody_has_stake() {
    for (rules, expected) in [(ChainRules::V1, vec![0, 1, 2, 3]), (ChainRules::V2, vec![0, 1, 2])] {
        let mut net = Network::new(genesis(&[1; 4]).with_rules(rules), 4);
        act(&mut net, OWNER, &[0, 1, 2].map(|who| unbond(who, 1)));
        vote_twice(&mut net, 3);
        net.run_to_epoch(3);
        assert_eq!(seated(&net), expected);
        assert!(net[0].warnings.iter().any(|it| matches!(it, Warning::CommitteeKept { .. })));
    }
}

#[test]
fn a_newcomer_with_a_sitting_validators_key_is_seated_only_under_version_1() {
    for (rules, is_seated) in [(ChainRules::V1, true), (ChainRules::V2, false)] {
        let mut net = Network::new(genesis(&[100; 3]).with_rules(rules), 3);
        act(&mut net, OWNER, &[transfer(STRANGER, 101)]);
        act(&mut net, STRANGER, &[Action::Register(Box::new(keys(1))), bond(STRANGER, 101)]);
        net.run_to_epoch(2);
        assert_eq!(seated(&net).contains(&STRANGER), is_seated);
        assert_eq!(seated(&net)[..3], [0, 1, 2]);
    }
}

#[test]
fn of_two_newcomers_with_one_key_only_the_heavier_is_seated() {
    let mut net = Network::new(v2(&[100; 3]), 3);
    act(&mut net, OWNER, &[transfer(STRANGER, 9), bond(5, 10)]);
    act(&mut net, STRANGER, &[Action::Register(Box::new(keys(5))), bond(STRANGER, 9)]);
    net.run_to_epoch(3);
    assert_eq!(seated(&net), [0, 1, 2, 5]);
}

#[test]
fn stake_that_a_copied_key_keeps_out_is_warned_of_and_can_move_to_a_fresh_key() {
    let mut net = Network::new(v2(&[100; 3]), 6);
    act(&mut net, OWNER, &[transfer(STRANGER, 1)]);
    act(&mut net, STRANGER, &[Action::Register(Box::new(keys(5))), bond(STRANGER, 1)]);
    net.run_to_epoch(2);
    act(&mut net, OWNER, &[bond(5, 900)]);
    net.run_to_epoch(3);
    assert_eq!(seated(&net), [0, 1, 2, STRANGER]);
    let (epoch, total) = (Epoch(3), Stake(1201));
    assert_eq!(net[5].warnings, [Warning::StakeLeftOut { epoch, seated: Stake(301), total }]);

    act(&mut net, OWNER, &[unbond(5, 900)]);
    let released = 4 + u64::from(LedgerParams::default().unbonding_epochs);
    net.run_to_epoch(released);
    act(&mut net, OWNER, &[bond(4, 900)]);
    net.run_to_epoch(released + 1);
    assert!(seated(&net).contains(&4));
    assert_eq!(net[5].warnings.len(), 1);
}

#[test]
fn a_member_can_announce_anothers_key_only_under_version_1() {
    for (rules, is_copied) in [(ChainRules::V1, true), (ChainRules::V2, false)] {
        let mut genesis = genesis(&[1; 4]).with_rules(rules);
        genesis.params.key_erasure = true;
        let (epoch, copied) = (genesis.first_epoch().unwrap(), signing_key(7).public());
        let statement = [&id(3).0[..], &1u64.to_be_bytes(), copied.as_bytes()];
        let signature = signing_key(3).sign(&epoch.signed_bytes(Purpose::KeyChange, &statement));
        let plain = postcard::to_stdvec(&(Epoch(1), id(3), signature, 1u64, copied)).unwrap();
        // The second form carries the member's own signature where the new key's should be.
        let entries = [
            [&[1, 2], &plain[..]].concat(),
            [&[1, 3], &plain[..], &postcard::to_stdvec(&signature).unwrap()].concat(),
        ];
        let mut net = Network::new(genesis, 3);
        net.inject(
            3,
            0,
            &entries.map(|entry| Frame::Batch(Batch::of_system_entry(&entry).unwrap())),
        );
        net.run_to_epoch(2);
        let epoch = net[0].validator().epoch();
        let key_of = |who| {
            epoch.members().keys(epoch.committee().member(&id(who)).unwrap()).unwrap().signing
        };
        assert_eq!(key_of(3) == copied, is_copied);
        assert_ne!(key_of(0), signing_key(0).public(), "a correct member has changed its key");
    }
}

#[test]
fn a_committee_that_leaves_much_stake_out_is_warned_of_from_the_genesis_on() {
    let mut genesis = genesis(&[100, 100, 100, 100, 101]);
    genesis.params.protocol.max_ids = 2;
    let mut net = Network::new(genesis, 5);
    net.run_to_epoch(2);
    let left_out = |epoch| Warning::StakeLeftOut {
        epoch: Epoch(epoch),
        seated: Stake(201),
        total: Stake(501),
    };
    assert_eq!(net[0].warnings, [left_out(1), left_out(2)]);
}

/// One validator, and as much ballast as the last transaction has bytes, in mebibytes.
#[derive(Clone, Serialize, Deserialize)]
struct Ballast(#[serde(with = "log_core::bytes")] Vec<u8>);

impl StakeFunction for Ballast {
    type Invalid = InvalidTransaction;

    fn check(_: &ChainId, _: &[u8]) -> Result<(), InvalidTransaction> {
        Ok(())
    }

    fn apply(&mut self, transaction: &[u8]) {
        self.0 = vec![0; transaction.len() << 20];
    }

    fn slash(&mut self, _: &ValidatorId, _: Epoch) {}

    fn evidence_epochs(&self) -> u32 {
        1
    }

    fn close_epoch(&mut self, _: Epoch) {}

    fn candidates(&self) -> Vec<Candidate> {
        vec![Candidate::new(id(0), Stake(1), keys(0))]
    }
}

#[test]
fn a_state_of_a_quarter_of_what_a_snapshot_holds_is_warned_of() {
    let genesis = Genesis::new(genesis(&[1]).params, Ballast(Vec::new()));
    let (store, registry) = (&mut MemoryStore::default(), Registry::new().with::<Toy>());
    let mut validator = Validator::open(&genesis, &registry, options(&[0]), store, DELTA).unwrap();
    let mut warned_in = BTreeSet::new();
    for (epoch, mebibytes) in [(1, 1), (2, 64)] {
        validator.submit(&vec![0; mebibytes]).unwrap();
        while validator.epoch().number() == Epoch(epoch) {
            let output = validator.step(validator.deadline(), [], store).unwrap().sync().unwrap();
            if output.warnings.iter().any(|it| matches!(it, Warning::LargeState { .. })) {
                warned_in.insert(epoch);
            }
        }
    }
    assert_eq!(warned_in, [2].into());
}
