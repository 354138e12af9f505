//! Coming to hold the proof of a fork.

use certify::{
    Certificate, Checkpoint, Collector, Epoch, EpochCommittee, Round, Ruling, Sequence, Verdict,
};
use epoch_compiler::Warning;
use epoch_compiler::wire::{Frame, Trails};
use log_core::{Digest, Head};

use super::plot::*;
use crate::archive::fill;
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

#[test]
fn extreme_numbers_in_frames_about_forks_stop_nobody() {
    let mut net = start(eaac(&STAKES), FOLLOWER + 1);
    net[1].options.retention = Some(2);
    net.restart(1);
    fill(&mut net, 2);
    let proof = fork(&net, &current(&net));
    recover(&mut net, &proof);
    fill(&mut net, 7);
    let pieces = crate::join::snapshot(&net, 0);
    crate::join::rejoin(&mut net, FOLLOWER, &pieces);
    let numbers = [0, 1, 2, 3, 4, 5, 6, 7, 8, 20, 1 << 63, u64::MAX - 1, u64::MAX];
    let epoch_id = current(&net).id();
    for (a, b) in numbers.into_iter().flat_map(|a| numbers.map(|b| (a, b))) {
        let (epoch, marks) = (Epoch(a), [b, a].map(|it| (Sequence(it), Digest::default())));
        let trails = |replies| Trails { epoch, id: epoch_id, marks: marks.into(), replies };
        let verdict = Verdict { epoch, proofs: Vec::new(), restart: None };
        let frames = [
            Frame::Inquire(epoch),
            Frame::Trails(trails(255)),
            Frame::Trails(trails(b as u8)),
            Frame::Ruling(Box::new(Ruling { verdict, signatures: Vec::new() })),
            Frame::AskTransition { epoch, len: b },
        ];
        [0, 1, FOLLOWER].into_iter().for_each(|who| net.inject(ACCOMPLICE, who, &frames));
        net.run_for(DELTA * 5);
    }
    assert!(CORRECT.iter().all(|who| !is_halted(&net, *who)));
}
