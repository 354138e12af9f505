//! From the stake function to the next committee.

use std::time::Duration;

use certify::Epoch;
use epoch_compiler::ledger::{InvalidTransaction, Ledger};
use epoch_compiler::{
    Candidate, ChainId, Error, Genesis, MemoryStore, Packet, Registry, StakeFunction, Validator,
    Warning, wire::Frame,
};
use serde::{Deserialize, Serialize};
use stake::{Mapping, Stake};

use crate::rig::*;

#[test]
fn more_dust_candidates_than_ids_do_not_freeze_a_weighted_committee() {
    let mut genesis = genesis(&[100, 100, 50]);
    (genesis.params.protocol.mapping, genesis.params.protocol.max_ids) = (Mapping::Weighted, 3);
    let mut net = Network::new(genesis, 4);
    let actions = [bond(3, 100), bond(4, 1), bond(5, 1), bond(6, 1), bond(7, 1)];
    net.finalize(0, signed(&net.genesis.id().unwrap(), OWNER, 0, &actions));
    net.run_to_epoch(2);
    for process in net.up() {
        assert_eq!(process.validator().state().candidates().len(), 8);
        assert_eq!(members(process.validator().epoch()), [0, 1, 3]);
        let (epoch, seated, total) = (Epoch(2), Stake(300), Stake(354));
        assert_eq!(process.warnings, [Warning::StakeLeftOut { epoch, seated, total }]);
    }
    net.finalize(3, "under the new committee");
}

/// A ledger with the same genesis, which mints a unit at the end of each epoch. It also counts each epoch's transactions, in a
/// field that it does not encode.
#[derive(Clone, Serialize, Deserialize)]
struct Minting(Ledger, #[serde(skip)] u64);

impl StakeFunction for Minting {
    type Invalid = InvalidTransaction;

    fn check(chain: &ChainId, transaction: &[u8]) -> Result<(), InvalidTransaction> {
        Ledger::check(chain, transaction)
    }

    fn apply(&mut self, transaction: &[u8]) {
        self.0.apply(transaction);
        self.1 += 1;
    }

    fn close_epoch(&mut self, epoch: Epoch) {
        self.0.close_epoch(epoch);
        self.1 = 0;
        self.0.fund(id(OWNER), Stake(1)).unwrap();
    }

    fn slash(&mut self, _: &certify::ValidatorId, _: certify::Epoch) {}

    fn evidence_epochs(&self) -> u32 {
        0
    }

    fn candidates(&self) -> Vec<Candidate> {
        self.0.candidates()
    }
}

#[test]
fn a_process_whose_stake_function_differs_stops_at_the_closing_checkpoint() {
    let mut net = Network::new(genesis(&[1; 3]), 3);
    net.finalize(0, "agreed");
    net.run_to_epoch(2);
    let mut log = net[0].log();
    let closing = log.pop().unwrap();
    assert!(closing.certificate.checkpoint().completed());
    let (sequence, agreed) = (closing.sequence(), log.last().unwrap().sequence());
    let packet = |segment| {
        let bytes = net.header(sequence.0).with(&[Frame::Segment(segment)]);
        Packet { from: id(0), to: id(4), bytes }
    };

    let genesis = Genesis::new(net.genesis.params.clone(), Minting(net.genesis.state.clone(), 0));
    assert_eq!(genesis.id(), net.genesis.id());
    let (registry, now) = (Registry::new().with::<Toy>(), Duration::ZERO);
    let open = |store: &mut MemoryStore| {
        Validator::open(&genesis, &registry, options(&[4]), store, now).unwrap()
    };
    let store = &mut MemoryStore::default();
    let mut validator = open(store);
    validator.step(now, log.into_iter().map(packet), store).unwrap().sync().unwrap();
    assert_eq!(validator.sequence(), agreed);

    let error = validator.step(now, [packet(closing)], store).unwrap_err();
    assert!(matches!(error, Error::Diverged(at) if at == sequence), "{error}");
    assert!(matches!(validator.step(now, [], store), Err(Error::Stopped)));
    let reopened = open(store);
    assert_eq!((reopened.sequence(), reopened.epoch().number()), (agreed, Epoch(1)));
}

#[test]
fn a_state_that_is_whole_only_at_the_start_of_an_epoch_survives_a_reboot_in_mid_epoch() {
    let plain = endless(genesis(&[1]));
    let genesis = Genesis::new(plain.params, Minting(plain.state, 0));
    let (registry, store) = (Registry::new().with::<Toy>(), &mut MemoryStore::default());
    for count in 0..4 {
        let mut options = options(&[0]);
        options.save_interval = 1;
        let mut validator =
            Validator::open(&genesis, &registry, options, store, Duration::ZERO).unwrap();
        assert_eq!(validator.state().1, count);
        validator.submit(&count.to_be_bytes()).unwrap();
        validator.step(Duration::ZERO, [], store).unwrap().sync().unwrap();
    }
}
