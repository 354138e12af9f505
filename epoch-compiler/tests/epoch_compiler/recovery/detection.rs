//! Coming to hold the proof of a fork.

use certify::{Certificate, Checkpoint, Collector, EpochCommittee, Round, Sequence};
use epoch_compiler::{Warning, wire::Frame};
use log_core::{Digest, Head};

use super::plot::*;
use crate::rig::*;

/// The votes of the faulty and two correct members for a log that nobody here has.
pub fn stray_votes(epoch: &EpochCommittee, sequence: u64) -> Certificate {
    let (sequence, head) = (Sequence(sequence), Head { len: 1000, root: Digest([1; 32]) });
    let checkpoint = Checkpoint { epoch: epoch.number(), sequence, head, closing: None };
    let mut collector = Collector::new(Round::Vote, epoch, sequence);
    for who in [2, 3, 4, 5] {
        collector
            .add(seat(epoch, who), checkpoint.sign(Round::Vote, epoch, &signing_key(who)))
            .unwrap();
    }
    collector.certify(&checkpoint).unwrap()
}

#[test]
fn one_certificate_from_a_branch_that_went_past_the_closing_is_enough() {
    let (mut net, epoch) = after_first_epoch();
    net.finalize(1, "in the next epoch");
    let stray = stray_votes(&epoch, net[1].sequence());
    net[1].warnings.clear();
    net.inject(ACCOMPLICE, 1, &[Frame::Certified(stray)]);
    net.run_for(DELAY * 2);
    assert_eq!(net[1].warnings, [Warning::Halted(epoch.number())]);
}

#[test]
fn confirmations_do_not_finalize_what_conflicts_with_a_certificate_already_seen() {
    let mut net = start(eaac(&STAKES), STAKES.len());
    net.run_for(DELTA);
    net.drop_frames(|sent| {
        sent.to == 1
            && matches!(sent.frame, Frame::Vote(_) | Frame::Certified(_) | Frame::Segment(_))
    });
    let stray = stray_votes(&current(&net), 1);
    net.exchange(
        1,
        vec![epoch_compiler::Packet {
            from: id(ACCOMPLICE),
            to: id(1),
            bytes: net.header(0).with(&[Frame::Certified(stray)]),
        }],
    );
    net.submit(0, "contested");
    net.run_until(|net| net[1].validator().is_halted() || net[1].sequence() > 0);
    assert_eq!(net[1].sequence(), 0);
}

#[test]
fn a_further_late_proof_slashes_those_whom_the_first_left_out() {
    let (mut net, epoch) = after_first_epoch();
    let late = net.now + DELTA_PRIME * 7;
    let (first, wider) = (fork(&net, &epoch), wider_fork(&net, &epoch));
    release(&mut net, late, &CORRECT, &first);
    release(&mut net, late + DELTA, &CORRECT, &wider);
    assert_ending(&mut net, &CORRECT, &[], &FAULTY);
}
