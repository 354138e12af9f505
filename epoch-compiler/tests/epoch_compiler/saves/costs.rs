//! What a restart reads, and what the disk holds, as an epoch grows old.

use std::{cell::Cell, num::NonZeroU64, rc::Rc};

use certify::Epoch;
use epoch_compiler::wire::{Envelope, Frame};
use log_core::Hasher;
use quit_enhance::PermissionedId;

use super::*;

/// The most that process 1 reads in a restart, and the most records that it has of the protocol, over the next few decisions.
/// Those span several saves, so the worst moment is among them.
fn worst_costs(net: &mut Network, first: u64) -> [usize; 2] {
    let mut worst = [0; 2];
    for number in first..first + 12 {
        grow(net, number..number + 1);
        let tables = [Table::Journal, Table::JournalBatches, Table::Outbox];
        let stored = tables.map(|table| net[1].disk.table(table).len()).iter().sum();
        net[1].disk.reads.set(0);
        net.restart(1);
        net.exchange(1, Vec::new());
        worst = [worst[0].max(net[1].disk.reads.get()), worst[1].max(stored)];
        assert!(net[1].is_validating() && net[1].warnings.is_empty());
    }
    worst
}

/// Three members, so that each decision needs the one that restarts. The window is soon full.
fn network(options: impl Fn(usize) -> epoch_compiler::Options) -> Network {
    let mut genesis = endless(genesis(&[1; 3]));
    genesis.params.window = NonZeroU64::new(8).unwrap();
    Network::of(genesis, (0..4).map(options))
}

#[test]
fn neither_a_restart_nor_the_journal_grows_with_the_age_of_the_epoch() {
    let mut net = network(|who| options(&[who]));
    grow(&mut net, 0..20);
    let young = worst_costs(&mut net, 20);
    grow(&mut net, 32..320);
    let old = worst_costs(&mut net, 320);
    assert!((0..2).all(|cost| old[cost] * 2 <= young[cost] * 3), "{young:?}, then {old:?}");
}

#[test]
fn a_store_that_was_never_saved_is_replayed_once_and_then_saved() {
    let mut net = network(never_saving);
    grow(&mut net, 0..100);
    let whole = worst_costs(&mut net, 100);
    assert!(protocol_saves(&net[1]).is_empty() && chain_saves(&net[1]).is_empty());

    net[1].options = options(&[1]);
    net.restart(1);
    net.run_for(DELTA);
    assert_eq!((protocol_saves(&net[1]).len(), chain_saves(&net[1]).len()), (1, 1));
    // The batches that the replay has read stay until the next save.
    grow(&mut net, 112..120);
    let saved = worst_costs(&mut net, 120);
    assert!((0..2).all(|cost| saved[cost] * 5 < whole[cost]), "{whole:?}, then {saved:?}");
}

#[test]
fn a_follower_replays_only_the_segments_since_its_save_and_has_the_same_state() {
    let mut net = network(|who| options(&[who]));
    let chain = net.genesis.id().unwrap();
    for nonce in 0..100 {
        net.finalize(0, signed(&chain, OWNER, nonce, &[transfer(STRANGER, 1)]));
    }
    net[3].disk.reads.set(0);
    net.restart(3);
    assert!(net[3].disk.reads.get() < 100, "{} reads", net[3].disk.reads.get());
    let state = |who: usize| postcard::to_stdvec(net[who].validator().state()).unwrap();
    assert_eq!((net[3].sequence(), state(3)), (100, state(0)));
    assert_ne!(state(3), postcard::to_stdvec(&net.genesis.state).unwrap());
}

#[test]
fn digests_that_a_member_makes_up_do_not_add_writes_to_a_save() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 4);
    net[3].stop();
    net.run_for(DELTA);
    // The messages before these never come, so these wait for ever.
    for number in [10, 11] {
        let made_up = |index| Hasher::new("made up").number(number).number(index).finish();
        let batches = (0..Envelope::MAX_BATCHES as u64).map(made_up).collect();
        let envelope = Envelope { from: PermissionedId(3), to: None, body: [].into(), batches };
        net.inject(
            3,
            1,
            &[Frame::Message { epoch: Epoch(1), after: number - 1, number, envelope }],
        );
    }
    net.run_for(DELTA);
    assert!(protocol_saves(&net[1]).is_empty() && net[1].validator().buffered() > 1 << 20);
    let writes = Rc::new(Cell::new(0));
    let counted = writes.clone();
    net[1].disk.fail_at(move |_| {
        counted.set(counted.get() + 1);
        false
    });
    grow(&mut net, 0..4);
    assert_eq!(protocol_saves(&net[1]).len(), 1);
    assert!(writes.get() < 200, "{} writes", writes.get());
}
