//! Faulty senders, relays and signers, while the members agree on a verdict.
//!
//! Whether the accomplice's value counted shows in the outcome: either its proof names the accomplice too,
//! or its bit tips the balance.

use std::time::Duration;

use certify::{EpochCommittee, Fork, RulingError, Sequence, Verdict};
use epoch_compiler::wire::{Frame, Notice, Testimony};

use super::plot::*;
use crate::rig::*;

const ROUND: Duration = DELTA_PRIME.saturating_mul(2);

/// Every correct member gets a timely proof now.
fn opened() -> (Network, EpochCommittee) {
    let (mut net, epoch) = after_first_epoch();
    let (now, proof) = (net.now, fork(&net, &epoch));
    release(&mut net, now, &CORRECT, &proof);
    (net, epoch)
}

/// Only the `timely` get the proof in time. Also returns a time early in everyone's first round.
fn opened_for(timely: &[usize]) -> (Network, EpochCommittee, Fork, Duration) {
    let (mut net, epoch) = after_first_epoch();
    let proof = fork(&net, &epoch);
    for who in CORRECT {
        let deadline = closed(&net, who, &epoch) + DELTA_PRIME * 2;
        let at = if timely.contains(&who) { deadline - MOMENT } else { deadline + MOMENT };
        release(&mut net, at, &[who], &proof);
    }
    let early = net.now + DELTA_PRIME * 2 + DELTA;
    (net, epoch, proof, early)
}

#[track_caller]
fn assert_verdict(mut net: Network, epoch: &EpochCommittee, restarts: bool, guilty: &[usize]) {
    assert_ending(&mut net, &CORRECT, if restarts { &[1] } else { &[] }, guilty);
    assert_eq!(assented(&net, epoch).len(), 1, "the verdicts that correct members signed");
    for ruling in net[0].recoveries() {
        ruling.verify(epoch).unwrap();
        assert!(
            ruling.verdict.accused().into_iter().eq(guilty.iter().map(|who| seat(epoch, *who)))
        );
    }
}

#[test]
fn a_bit_told_to_one_member_counts_for_all() {
    let (mut net, epoch, proof, early) = opened_for(&[0, 1]);
    testify(&mut net, early, &[3], testimony(&epoch, &proof, true, &[ACCOMPLICE]));
    assert_verdict(net, &epoch, true, &GUILTY);
}

#[test]
fn a_sender_of_two_bits_counts_for_neither() {
    for (yes, no) in [(&[0, 1][..], &[2, 3][..]), (&[0, 1, 2], &[3])] {
        let (mut net, epoch, proof, early) = opened_for(&[0, 1]);
        testify(&mut net, early, yes, testimony(&epoch, &proof, true, &[ACCOMPLICE]));
        testify(&mut net, early, no, testimony(&epoch, &proof, false, &[ACCOMPLICE]));
        assert_verdict(net, &epoch, false, &GUILTY);
    }
}

#[test]
fn a_sender_of_two_proofs_counts_for_neither() {
    let (mut net, epoch) = opened();
    let (early, usual, wider) = (net.now + DELTA, fork(&net, &epoch), wider_fork(&net, &epoch));
    testify(&mut net, early, &[0, 1], testimony(&epoch, &wider, true, &[ACCOMPLICE]));
    testify(&mut net, early, &[2, 3], testimony(&epoch, &usual, true, &[ACCOMPLICE]));
    assert_verdict(net, &epoch, true, &GUILTY);
}

#[test]
fn a_value_with_k_signatures_counts_for_all_until_round_k_ends_and_then_for_none() {
    for k in 1..=3 {
        // Member 0 starts first, and member 1 almost Δ′ later.
        for (target, lag) in [(0, Duration::ZERO), (1, SLOW)] {
            for in_time in [true, false] {
                println!("{k} signatures to {target}, in time: {in_time}");
                let (mut net, epoch) = after_first_epoch();
                net.delay = |_, _| SLOW;
                let (now, usual, wider) = (net.now, fork(&net, &epoch), wider_fork(&net, &epoch));
                release(&mut net, now, &[0], &usual);
                let end = now + lag + ROUND * k as u32;
                let at = if in_time { end - MOMENT } else { end + MOMENT };
                let value = testimony(&epoch, &wider, true, &[ACCOMPLICE, 4, 5][..k]);
                testify(&mut net, at, &[target], value);
                assert_verdict(net, &epoch, true, if in_time { &FAULTY } else { &GUILTY });
            }
        }
    }
}

#[test]
fn forged_and_repeated_signatures_buy_no_round() {
    type Spoil = fn(&mut Testimony);
    let spoilers: [(&str, Spoil); 6] = [
        ("the sender twice", |t| t.signatures[1] = t.signatures[0]),
        ("a relay twice", |t| t.signatures[2] = t.signatures[1]),
        ("a forged sender", |t| t.signatures[0].1 = t.signatures[1].1),
        ("a forged correct relay", |t| t.signatures[2].0.0 = 1),
        ("a relay that is no member", |t| t.signatures[2].0.0 = 99),
        ("another bit than was signed", |t| t.timely = false),
    ];
    for (name, spoil) in spoilers {
        println!("{name}");
        let (mut net, epoch) = opened();
        let mut value = testimony(&epoch, &wider_fork(&net, &epoch), true, &[ACCOMPLICE, 4, 5]);
        spoil(&mut value);
        let third_round = net.now + ROUND * 2 + DELTA;
        testify(&mut net, third_round, &CORRECT, value);
        assert_verdict(net, &epoch, true, &GUILTY);
    }
}

#[test]
fn a_well_signed_value_with_a_false_proof_convicts_nobody() {
    let (mut net, epoch) = opened();
    let (early, [certificate, _]) = (net.now + DELTA, fork(&net, &epoch).certificates);
    let framing = Fork::new(certificate.clone(), certificate);
    testify(&mut net, early, &CORRECT, testimony(&epoch, &framing, true, &[ACCOMPLICE]));
    assert_verdict(net, &epoch, true, &GUILTY);
}

#[test]
fn a_second_value_forged_for_correct_members_does_not_silence_them() {
    let (mut net, epoch) = opened();
    let (early, proof) = (net.now + DELTA, fork(&net, &epoch));
    for victim in CORRECT {
        let mut value = testimony(&epoch, &proof, false, &[victim, ACCOMPLICE]);
        value.signatures[0].1 = value.signatures[1].1;
        testify(&mut net, early, &CORRECT, value);
    }
    assert_verdict(net, &epoch, true, &GUILTY);
}

#[test]
fn the_faulty_cannot_make_a_late_proof_timely() {
    for timely in [&[][..], &[0]] {
        let (mut net, epoch, proof, early) = opened_for(timely);
        for who in FAULTY {
            testify(&mut net, early, &CORRECT, testimony(&epoch, &proof, true, &[who]));
        }
        assert_verdict(net, &epoch, false, &GUILTY);
    }
}

#[test]
fn assent_to_another_verdict_is_not_counted_and_displaces_none() {
    let (mut net, epoch) = opened();
    let dismissal =
        Verdict { epoch: epoch.number(), proofs: vec![fork(&net, &epoch)], restart: None };
    let (early, digest) = (net.now + DELTA, dismissal.digest());
    let message = Verdict::signed_bytes(&digest, &epoch);
    let genuine = FAULTY.map(|who| sign(&epoch, who, &message));
    let forged = CORRECT.map(|who| (seat(&epoch, who), genuine[0].1));
    for (member, signature) in genuine.into_iter().chain(forged) {
        let assent = Notice::Assent(epoch.number(), member, digest, signature);
        tell(&mut net, early, &CORRECT, Frame::Notice(assent));
    }
    assert_verdict(net, &epoch, true, &GUILTY);
}

fn ruling_of_the_faulty(epoch: &EpochCommittee, verdict: Verdict) -> Frame {
    let ruling = ruling_by(epoch, verdict, &FAULTY);
    assert_eq!(ruling.verify(epoch), Err(RulingError::NoMajority));
    Frame::Ruling(Box::new(ruling))
}

#[test]
fn a_dismissal_signed_only_by_the_faulty_lifts_no_halt() {
    let (mut net, epoch) = opened();
    let verdict =
        Verdict { epoch: epoch.number(), proofs: vec![fork(&net, &epoch)], restart: None };
    let early = net.now + DELTA;
    tell(&mut net, early, &CORRECT, ruling_of_the_faulty(&epoch, verdict));
    net.run_for(ROUND);
    assert!(CORRECT.iter().all(|who| net[*who].validator().is_halted()));
    assert_verdict(net, &epoch, true, &GUILTY);
}

#[test]
fn a_restart_signed_only_by_the_faulty_undoes_nothing() {
    let (mut net, epoch) = after_first_epoch();
    let closing = net[0].validator().finalized(Sequence(net[0].sequence()), &net[0].disk);
    let restart = Some(closing.unwrap().unwrap().succession.unwrap());
    let verdict = Verdict { epoch: epoch.number(), proofs: vec![fork(&net, &epoch)], restart };
    let late = net.now + DELTA_PRIME * 7;
    tell(&mut net, late, &CORRECT, ruling_of_the_faulty(&epoch, verdict));
    net.run_to_epoch(4);
    assert!(CORRECT.iter().all(|who| net[*who].recoveries().is_empty()));
}
