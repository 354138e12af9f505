//! Forks in which correct members finalize conflicting logs, and the faulty try to keep it that way.

use certify::{Epoch, Round};
use epoch_compiler::wire::{self, Frame};
use epoch_compiler::{Genesis, Packet, Warning, ledger::Ledger};

use super::plot::{MOMENT, padded};
use super::twins::{self, CORRECT, DELTA_PRIME, LENGTH, Twins, is_kept_quiet};
use crate::rig::*;

/// A transaction that the filter drops, so that ordering it makes an empty checkpoint.
fn junk(number: u8) -> Frame {
    Frame::Batch(batch([b"\xffledger\x01junk".as_slice(), &[number]].concat()))
}

#[test]
fn a_double_spend_is_found_and_undone_with_no_help_from_the_faulty() {
    let mut twins = Twins::after_double_spend();
    twins.linked = true;
    twins.assert_recovery();
}

#[test]
fn a_proof_that_is_padded_to_fill_a_packet_still_undoes_the_fork() {
    for round in [Round::Vote, Round::Confirm] {
        let mut twins = Twins::after_double_spend();
        twins.release(&padded(twins.proof(round), Packet::MAX_SIZE - 39));
        twins.run_for(DELTA);
        assert_eq!(twins.halted(), [true; 2]);
        twins.linked = true;
        twins.assert_recovery();
    }
}

/// One side has an empty checkpoint before the closing, and the other has one after it. So the two have the same sequence
/// and root, under different epoch ids.
fn mirrored_closings(mut twins: Twins) -> Twins {
    let first = twins.correct()[0].validator().epoch().clone();
    twins.run_to(LENGTH - DELTA * 3);
    twins.linked = false;
    let [left, right] = &mut twins.sides;
    left.inject(1, 0, &[junk(0)]);
    // The faulty sequencer orders the same three FINISH entries on both sides.
    right.drop_frames(|sent| {
        let is_finish = sent.from == 3 && matches!(sent.frame, Frame::Batch(_) | Frame::Offer(_));
        is_finish || is_kept_quiet(sent)
    });
    let finish = Frame::Batch(wire::finish(&first, &identity(2)));
    right.inject_at(LENGTH + MOMENT * 5, 1, 0, &[finish]);
    twins.run_to(LENGTH + MOMENT * 35);
    twins.sides[1].drop_frames(is_kept_quiet);
    twins.sides[1].inject(1, 0, &[junk(1)]);
    twins.run_to(LENGTH + DELTA * 7);
    let [left, right] = twins.correct().map(Process::validator);
    assert_eq!((left.sequence(), left.head()), (right.sequence(), right.head()));
    assert_ne!(left.epoch().id(), right.epoch().id());
    twins.linked = true;
    twins
}

#[test]
fn two_closings_behind_one_sequence_and_root_are_found_in_time() {
    mirrored_closings(Twins::new(&twins::genesis())).assert_recovery();
}

#[test]
fn two_closings_behind_one_sequence_and_root_are_shown_to_a_peer_that_knows_no_trails() {
    let mut twins = mirrored_closings(Twins::new(&twins::genesis()));
    for net in &mut twins.sides {
        net.drop_frames(|sent| matches!(sent.frame, Frame::Trails(_)) || is_kept_quiet(sent));
    }
    twins.assert_recovery();
}

#[test]
fn two_closings_behind_one_sequence_and_root_halt_a_chain_without_eaac() {
    let mut genesis = twins::genesis();
    genesis.params.eaac = None;
    let mut twins = mirrored_closings(Twins::new(&genesis));
    twins.run_for(DELTA * 20);
    assert_eq!(twins.halted(), [true; 2]);
}

/// If this went unnoticed, the faulty could show the two final certificates later, and halt the chain for good.
#[test]
fn branches_that_part_and_come_together_again_are_found_in_time() {
    for (before, after) in [(0, 0), (70, 0), (3, 150)] {
        let mut twins = Twins::new(&twins::genesis());
        twins.linked = false;
        let shared = |name: &str, count| -> Vec<_> {
            (0..count).map(|number| Frame::Batch(batch(format!("{name} {number}")))).collect()
        };
        for (side, net) in twins.sides.iter_mut().enumerate() {
            let mut swapped = vec![junk(0), Frame::Batch(batch("paid"))];
            swapped.rotate_left(side);
            net.inject(1, 0, &[shared("before", before), swapped, shared("after", after)].concat());
        }
        twins.run_for(DELTA * 20);
        let [left, right] = twins.correct().map(|process| process.log());
        assert_eq!(left.len(), before + 2 + after);
        let last = [&left, &right].map(|log| *log[log.len() - 1].certificate.checkpoint());
        assert_eq!(last[0], last[1]);
        twins.linked = true;
        twins.assert_recovery();
    }
}

#[test]
fn a_split_of_over_twice_delta_prime_after_the_halt_leaves_both_sides_halted() {
    // The second is a weak proof, which the members must replace by comparing their logs.
    for round in [Round::Confirm, Round::Vote] {
        for split in [2, 5, 9].map(|deltas| DELTA_PRIME * deltas + DELTA) {
            println!("a proof of {round:?}, and a split of {split:?}");
            let mut twins = Twins::after_double_spend();
            twins.release(&twins.proof(round));
            twins.run_for(split);
            twins.linked = true;
            twins.run_for(DELTA_PRIME * 8);
            twins.sides.iter_mut().zip(CORRECT).for_each(|(net, who)| net.restart(who));
            twins.run_for(LENGTH);
            assert_eq!(twins.halted(), [true; 2]);
            for process in twins.correct() {
                assert_eq!((process.epoch(), process.sequence()), (1, 1));
                assert!(process.warnings.contains(&Warning::Unrecoverable(Epoch(1))));
            }
        }
    }
}

#[test]
fn branches_that_meet_after_the_next_epoch_has_closed_halt_and_roll_nothing_back() {
    let mut twins = Twins::after_double_spend();
    twins.run_for(LENGTH * 2);
    assert_eq!(twins.correct().map(Process::epoch), [3, 3]);
    twins.linked = true;
    twins.run_for(DELTA_PRIME);
    assert_eq!(twins.halted(), [true; 2]);
    twins.run_for(LENGTH * 2);
    assert_eq!((twins.halted(), twins.correct().map(Process::epoch)), ([true; 2], [3, 3]));
    assert_eq!(twins.payments(), [[1000, 0], [0, 1000]]);
}

/// After a double spend, the faulty leave the right side in epoch 1 and take the left to `epoch`.
fn left_runs_ahead(genesis: &Genesis<Ledger>, retention: Option<u64>, epoch: u64) -> Twins {
    let mut twins = Twins::new(genesis);
    twins.sides[0][2].options.retention = retention;
    twins.sides[0].restart(2);
    twins.run_for(DELTA_PRIME);
    twins.linked = false;
    twins.spend_twice();
    twins.run_for(DELTA * 4);
    (0..2).for_each(|who| twins.sides[1][who].stop());
    while twins.correct()[0].epoch() < epoch {
        twins.run_for(DELTA);
    }
    twins
}

#[track_caller]
fn assert_someone_halts(mut twins: Twins) {
    twins.linked = true;
    twins.run_for(DELTA_PRIME * 6);
    assert_eq!(twins.payments(), [[1000, 0], [0, 1000]]);
    let (epochs, warnings) = (twins.correct().map(Process::epoch), &twins.correct()[1].warnings);
    let last = warnings.last();
    assert_ne!(twins.halted(), [false; 2], "in epochs {epochs:?}, the right says {last:?}");
}

#[test]
fn a_fork_within_the_window_is_found_by_a_process_that_keeps_everything() {
    assert_someone_halts(left_runs_ahead(&twins::genesis(), None, 4));
}

#[test]
fn a_fork_within_the_window_is_found_by_a_process_that_prunes() {
    assert_someone_halts(left_runs_ahead(&twins::genesis(), Some(2), 4));
}

/// A real fork, with packets lost in bursts shorter than Δ′ and both correct members restarting again and again.
#[test]
fn a_double_spend_is_undone_through_losses_and_restarts_with_short_unbonding_and_erasure() {
    for (key_erasure, before_closing) in [(false, 3), (true, 3), (true, 12), (false, 200)] {
        let mut genesis = unbonding(&[100; 4], 2);
        genesis.params = twins::genesis().params;
        genesis.params.key_erasure = key_erasure;
        let mut twins = Twins::new(&genesis);
        twins.run_to(LENGTH - DELTA * before_closing);
        twins.linked = false;
        twins.spend_twice();
        for burst in 0..12 {
            twins.linked = false;
            twins.run_for(DELTA * 15);
            let side = burst % 2;
            twins.sides[side][CORRECT[side]].disk.cut_power(Loss::TornTail);
            twins.sides[side].restart(CORRECT[side]);
            twins.linked = true;
            twins.run_for(DELTA * 20);
        }
        twins.run_for(DELTA_PRIME * 2);
        let [left, right] = twins.correct();
        assert_eq!([left, right].map(|process| process.recoveries().len()), [1, 1]);
        assert_eq!(left.validator().epoch().id(), right.validator().epoch().id());
        assert_eq!(twins.halted(), [false; 2]);
    }
}
