//! Forks in which correct members finalize conflicting logs, and the faulty try to keep it that way.

use certify::{Epoch, Round};
use epoch_compiler::wire::{self, Frame};
use epoch_compiler::{Packet, Warning};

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
