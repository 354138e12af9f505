//! What happens when an assumption has failed. The tests sign with correct members' keys, to stand for what those would
//! have signed during a long split.

use certify::{Epoch, EpochCommittee, Evidence, Fork, Round, Ruling, Verdict};
use epoch_compiler::wire::{self, Frame, Notice};
use epoch_compiler::{Error, Table, Validator, Warning};

use super::plot::*;
use crate::archive::archive;
use crate::rig::*;

fn dismissal(epoch: &EpochCommittee, proof: Fork) -> Ruling {
    let verdict = Verdict { epoch: epoch.number(), proofs: vec![proof], restart: None };
    ruling_by(epoch, verdict, &[0, 1, 2])
}

/// The ruling that restarts epoch 1 of the usual cast, for the proof that `make` gives.
fn restart_for(make: fn(&Network, &EpochCommittee) -> Fork) -> Ruling {
    let (mut net, epoch) = after_first_epoch();
    let proof = make(&net, &epoch);
    recover(&mut net, &proof);
    net[0].recoveries().remove(0)
}

fn rule(net: &mut Network, audience: &[usize], ruling: &Ruling) {
    tell_now(net, audience, Frame::Ruling(Box::new(ruling.clone())));
}

/// Checks that every correct member is halted with this warning, and stays so through a restart.
#[track_caller]
fn assert_halted_for_good(net: &mut Network, warning: Warning) {
    net.run_for(DELTA_PRIME * 3);
    let sequences = |net: &Network| CORRECT.map(|who| net[who].sequence());
    let before = sequences(net);
    for who in CORRECT {
        assert!(net[who].warnings.contains(&warning), "{who}: {:?}", net[who].warnings);
        net.restart(who);
    }
    net.submit(0, "never final");
    net.run_for(EPOCH * 3);
    assert_eq!(CORRECT.map(|who| net[who].validator().is_halted()), [true; 4]);
    assert_eq!(sequences(net), before);
}

#[test]
fn a_conclusive_proof_in_time_is_recovered_from_and_halts_nobody_afterwards() {
    let (mut net, epoch) = after_first_epoch();
    let proof = conclusive_fork(&net, &epoch);
    recover(&mut net, &proof);
    assert_ending(&mut net, &CORRECT, &[1], &GUILTY);
}

#[test]
fn a_conclusive_proof_of_an_epoch_that_was_restarted_halts_nobody() {
    let (mut net, epoch) = after_first_epoch();
    let (weak, conclusive) = (fork(&net, &epoch), conclusive_fork(&net, &epoch));
    recover(&mut net, &weak);
    let now = net.now;
    release(&mut net, now, &CORRECT, &conclusive);
    assert_ending(&mut net, &CORRECT, &[1], &GUILTY);
}

#[test]
fn a_late_conclusive_proof_shown_to_one_member_halts_all() {
    // It would be dismissed, would only be testified to, would only slash, and comes after the next closing.
    for deltas in [3, 5, 7, 12] {
        let (mut net, epoch) = after_first_epoch();
        let proof = conclusive_fork(&net, &epoch);
        net.run_for(DELTA_PRIME * deltas);
        let now = net.now;
        release(&mut net, now, &[3], &proof);
        net.run_for(DELTA_PRIME * 14);
        assert!(assented(&net, &epoch).is_empty(), "a member assented to a dismissal");
        let warning = if deltas == 7 { Warning::Halted } else { Warning::Unrecoverable };
        assert_halted_for_good(&mut net, warning(epoch.number()));
    }
}

#[test]
fn a_conclusive_proof_overrides_a_dismissal_that_came_before_or_after_it() {
    for dismissed_first in [true, false] {
        let (mut net, epoch) = after_first_epoch();
        let (ruling, proof) =
            (dismissal(&epoch, fork(&net, &epoch)), conclusive_fork(&net, &epoch));
        let proof = Frame::Notice(Notice::Proof(Box::new(proof)));
        let mut frames = [proof, Frame::Ruling(Box::new(ruling))];
        frames.rotate_left(dismissed_first.into());
        net.inject(ACCOMPLICE, 3, &frames);
        assert_halted_for_good(&mut net, Warning::Unrecoverable(epoch.number()));
    }
}

#[test]
fn a_conclusive_proof_inside_a_dismissal_or_a_testimony_counts() {
    for in_testimony in [false, true] {
        let (mut net, epoch) = after_first_epoch();
        let (weak, proof) = (fork(&net, &epoch), conclusive_fork(&net, &epoch));
        net.run_for(DELTA_PRIME * 3);
        let now = net.now;
        release(&mut net, now, &CORRECT, &weak);
        if in_testimony {
            // It comes after its round, so it counts for nothing in the broadcast.
            let late = now + DELTA_PRIME * 3;
            testify(&mut net, late, &[3], testimony(&epoch, &proof, true, &[ACCOMPLICE]));
            net.run_for(DELTA_PRIME * 14);
        } else {
            rule(&mut net, &[3], &dismissal(&epoch, proof));
        }
        assert_halted_for_good(&mut net, Warning::Unrecoverable(epoch.number()));
    }
}

#[test]
fn one_final_certificate_of_another_branch_in_a_weak_proof_is_conclusive_with_the_log() {
    let (mut net, epoch) = after_first_epoch();
    let [votes, _] = fork(&net, &epoch).certificates;
    let proof = Fork::new(votes, stray(&net, &epoch, Round::Confirm, 2, &[2, 3, 4, 5]));
    net.run_to_epoch(3);
    let now = net.now;
    release(&mut net, now, &[3], &proof);
    assert_halted_for_good(&mut net, Warning::Unrecoverable(epoch.number()));
}

#[test]
fn news_that_the_others_have_moved_on_lifts_no_halt_by_a_conclusive_proof() {
    let (mut net, epoch) = after_first_epoch();
    net.drop_frames(|sent| matches!(sent.frame, Frame::Notice(_)));
    let (now, proof) = (net.now, conclusive_fork(&net, &epoch));
    release(&mut net, now, &[3], &proof);
    net.run_until(|net| net[0].epoch() == 3);
    net.run_for(DELTA_PRIME * 3);
    assert!(net.sent.iter().any(|sent| sent.to == 3 && matches!(sent.frame, Frame::MovedOn(_))));
    assert_eq!((net[3].validator().is_halted(), net[3].epoch()), (true, 2));
}

#[test]
fn members_that_restarted_by_different_rulings_halt_once_they_can_talk() {
    let rulings = [restart_for(fork), restart_for(wider_fork)];
    let (mut net, epoch) = after_first_epoch();
    net.isolated = (0..STAKES.len()).collect();
    rule(&mut net, &[0, 1], &rulings[0]);
    rule(&mut net, &[2, 3], &rulings[1]);
    assert!(CORRECT.iter().all(|who| net[*who].epoch() == 3 && !net[*who].validator().is_halted()));
    net.isolated = FAULTY.into();
    assert_halted_for_good(&mut net, Warning::RivalRulings(epoch.number()));
}

#[test]
fn a_restart_and_a_dismissal_of_one_epoch_halt_both_sides() {
    let restart = restart_for(fork);
    let (mut net, epoch) = after_first_epoch();
    let dismissal = dismissal(&epoch, fork(&net, &epoch));
    net.isolated = (0..STAKES.len()).collect();
    rule(&mut net, &[0, 1], &restart);
    rule(&mut net, &[2, 3], &dismissal);
    net.isolated = FAULTY.into();
    assert_halted_for_good(&mut net, Warning::RivalRulings(epoch.number()));
}

#[test]
fn a_restart_that_comes_after_the_next_epoch_has_closed_halts() {
    let restart = restart_for(fork);
    let (mut net, epoch) = after_first_epoch();
    close(&mut net);
    rule(&mut net, &[3], &restart);
    assert_halted_for_good(&mut net, Warning::RivalRulings(epoch.number()));
    assert!(CORRECT.iter().all(|who| net[*who].recoveries().is_empty()));
}

#[test]
fn two_dismissals_that_name_different_members_halt_nobody() {
    let (mut net, epoch) = after_first_epoch();
    for proof in [fork(&net, &epoch), wider_fork(&net, &epoch)] {
        rule(&mut net, &CORRECT, &dismissal(&epoch, proof));
    }
    assert_ending(&mut net, &CORRECT, &[], &GUILTY);
}

#[test]
fn a_member_that_a_dismissal_finds_still_in_the_forked_epoch_finalizes_the_disputed_checkpoint() {
    let mut net = start(eaac(&STAKES), STAKES.len());
    let epoch = current(&net);
    net.run_for(DELTA);
    // Member 1 is shown votes for another first checkpoint, and tells nobody.
    net.drop_frames(|sent| matches!(sent.frame, Frame::Notice(_) | Frame::Ruling(_)));
    net.inject(ACCOMPLICE, 1, &[Frame::Certified(super::detection::stray_votes(&epoch, 1))]);
    let ruling = dismissal(&epoch, fork(&net, &epoch));
    rule(&mut net, &[1], &ruling);
    net.finalize(0, "disputed");
    assert_eq!(net[1].count("disputed"), 1);
}

#[test]
fn a_damaged_record_in_the_middle_of_a_case_stops_the_process_instead_of_lifting_its_halt() {
    let (mut net, epoch) = after_first_epoch();
    let (now, proof) = (net.now, conclusive_fork(&net, &epoch));
    release(&mut net, now, &CORRECT, &proof);
    net.run_for(DELTA_PRIME);
    let records = net[1].disk.table(Table::Cases);
    assert_eq!((records.len(), epoch.number()), (4, Epoch(1)));
    for key in records.keys().take(3) {
        let (genesis, now, process) = (net.genesis.clone(), net.now, &mut net[1]);
        process.disk.restore(Table::Cases, &records);
        process.disk.damage(*key);
        let opened =
            Validator::open(&genesis, &process.registry, options(&[1]), &mut process.disk, now);
        assert!(matches!(opened, Err(Error::Damaged(damaged)) if damaged == *key));
    }
}

#[test]
fn a_conclusive_proof_that_comes_in_the_log_halts() {
    let halted = [genesis(&STAKES), eaac(&STAKES)].map(|genesis| {
        let mut net = start(genesis, STAKES.len());
        let proof = conclusive_fork(&net, &current(&net));
        let evidence = Evidence::Fork(Box::new(proof));
        net.inject(ACCOMPLICE, 0, &[Frame::Batch(wire::evidence(evidence.clone()))]);
        net.run_for(DELTA_PRIME * 3);
        let mut kept = archive(&net[1]).evidence(Epoch(1)).unwrap();
        assert!(kept.any(|it| it.unwrap() == evidence), "the process has checked and stored it");
        is_halted(&net, 1)
    });
    assert_eq!(halted, [true; 2], "without EAAC and with it");
}

#[test]
fn a_final_certificate_of_another_branch_in_a_stored_testimony_is_conclusive_with_the_log() {
    let (mut net, epoch) = after_first_epoch();
    let weak = fork(&net, &epoch);
    let theirs = stray(&net, &epoch, Round::Confirm, 2, &[2, 3, 4, 5]);
    let mixed = Fork::new(weak.certificates[0].clone(), theirs);
    net.run_for(DELTA_PRIME * 3);
    tell_now(&mut net, &CORRECT, notice(&weak));
    let now = net.now;
    testify(&mut net, now, &[3], testimony(&epoch, &mixed, false, &[ACCOMPLICE]));
    net.run_for(EPOCH * 3);
    let relayed = net.sent.iter().any(
        |sent| matches!(&sent.frame, Frame::Notice(Notice::Testimony(it)) if it.proof == mixed),
    );
    assert!(relayed);
    assert_eq!(CORRECT.map(|who| is_halted(&net, who)), [true; 4], "{:?}", net[3].warnings);
}

#[test]
fn members_that_restarted_consecutive_epochs_halt() {
    let noticed = [4, 3, 2].map(|epochs| {
        let genesis = with_eaac(unbonding(&STAKES, epochs));
        let rulings = [1, 2].map(|forked| restart_of(&genesis, forked));
        let mut net = start(genesis, STAKES.len());
        close(&mut net);
        net.isolated = (0..STAKES.len()).collect();
        for (audience, ruling) in [[0, 1], [2, 3]].iter().zip(rulings) {
            tell_now(&mut net, audience, Frame::Ruling(Box::new(ruling)));
        }
        assert_eq!(CORRECT.map(|who| net[who].epoch()), [3, 3, 4, 4]);
        net.isolated = FAULTY.into();
        net.run_for(EPOCH * 2);
        CORRECT.iter().any(|who| is_halted(&net, *who))
    });
    assert_eq!(noticed, [true; 3], "with unbonding of 4, 3 and 2 epochs");
}
