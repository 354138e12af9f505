//! Noticing that the chain has stopped, and that a store is an old copy.

use certify::Epoch;
use epoch_compiler::{Absence, Damage, Warning, wire::Frame};

use crate::rig::*;

/// Whom `process` says is missing, and why. `None` if it reports no stall.
pub fn missing(net: &Network, process: usize) -> Option<Vec<(usize, Absence)>> {
    let stall = net[process].validator().stall()?;
    Some(stall.missing.iter().map(|absentee| (who(&absentee.id), absentee.reason)).collect())
}

#[test]
fn an_idle_chain_is_not_stalled_whoever_is_down_and_one_with_work_names_them() {
    let mut net = Network::new(endless(genesis(&[3, 3, 2, 4])), 4);
    [2, 3].into_iter().for_each(|who| net[who].stop());
    net.run_for(EPOCH * 2);
    assert_eq!(missing(&net, 0), None);
    net.submit(1, "work");
    net.run_for(DELTA * 32);
    let stall = net[0].validator().stall().unwrap();
    assert_eq!((stall.missing_weight.0, stall.thresholds.faulty().0), (6, 3));
    assert!(stall.to_string().contains(&format!("{} (weight 4) cannot be reached", id(3))));
    assert_eq!(missing(&net, 1).unwrap(), [(3, Absence::Unreachable), (2, Absence::Unreachable)]);

    net.restart(3);
    net.run_until(|net| net[0].count("work") == 1);
    assert_eq!(missing(&net, 0), None);
}

#[test]
fn a_chain_that_goes_on_without_one_member_is_never_stalled() {
    let mut net = Network::new(genesis(&[1; 4]), 5);
    net[3].stop();
    for number in 0..400 {
        if number % 50 == 0 {
            net.submit(4, format!("{number}"));
        }
        net.run_for(DELTA);
        assert!(net.up().all(|process| process.validator().stall().is_none()));
    }
    assert!(net[4].epoch() >= 4);
}

/// Members 2 and 3 have lost all but their signer's records in the middle of epoch 2, and have caught up again.
pub fn two_sit_out() -> Network {
    let mut net = Network::new(genesis(&[1; 4]), 5);
    net.finalize(0, "first");
    net.run_to_epoch(2);
    net.finalize(0, "second");
    for who in [2, 3] {
        net[who].lose_data();
        net.restart(who);
    }
    net.run_for(EPOCH * 2);
    net
}

#[test]
fn members_that_sit_an_epoch_out_are_named_by_everyone_once_it_is_overdue() {
    let net = two_sit_out();
    for process in 0..5 {
        let expected = [(2, Absence::SittingOut), (3, Absence::SittingOut)];
        assert_eq!(missing(&net, process).unwrap(), expected, "at {process}");
    }
}

#[test]
fn a_member_that_sits_out_sees_the_stall_in_a_peers_work_before_the_epoch_is_overdue() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 4);
    net.finalize(0, "first");
    for who in [2, 3] {
        net[who].lose_data();
        net.restart(who);
    }
    net.run_for(DELTA * 32);
    assert_eq!(missing(&net, 3), None);
    net.submit(0, "work");
    net.run_for(DELTA * 32);
    assert_eq!(missing(&net, 3).unwrap(), [(2, Absence::SittingOut), (3, Absence::SittingOut)]);
}

#[test]
fn members_of_the_first_release_that_sit_out_are_named_by_what_they_fail_to_acknowledge() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 4);
    net.drop_frames(|sent| sent.from >= 2 && !matches!(sent.frame, Frame::Probe));
    net.submit(0, "work");
    net.run_for(DELTA * 32);
    let expected = [(2, Absence::NotAcknowledging), (3, Absence::NotAcknowledging)];
    assert_eq!(missing(&net, 0).unwrap(), expected);
}

#[test]
fn members_that_sign_another_checkpoint_are_named() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 4);
    net.rule(|sent| {
        if let Frame::Vote(vote) = &mut sent.frame
            && (sent.from < 2) != (sent.to < 2)
        {
            vote.checkpoint.head.len += 1;
        }
        Fate::Pass
    });
    net.submit(0, "work");
    net.run_for(DELTA * 32);
    assert_eq!(missing(&net, 0).unwrap(), [(2, Absence::NoVote), (3, Absence::NoVote)]);
    assert_eq!(missing(&net, 3).unwrap(), [(0, Absence::NoVote), (1, Absence::NoVote)]);
}

#[test]
fn a_stall_that_no_missing_weight_explains_is_reported_after_the_liveness_bound() {
    let config = Config { starve_clients: true, ..Config::default() };
    let mut net = Network::new(endless(genesis_with(&[1; 4], config)), 4);
    net.submit(0, "never ordered");
    net.run_for(DELTA);
    let bound = net[0].entered[0].1.pace.unwrap().liveness_bound;
    net.run_for(bound - DELTA * 2);
    assert_eq!(missing(&net, 0), None);
    net.run_for(DELTA * 20);
    assert_eq!(missing(&net, 0).unwrap(), []);
}

fn sits_out_as_outdated(net: &Network, process: usize) -> bool {
    net[process]
        .warnings
        .iter()
        .any(|it| matches!(it, Warning::NotSigning { cause: Damage::Outdated, .. }))
}

#[test]
fn a_store_from_a_backup_is_noticed_on_an_idle_chain_and_sits_out_one_epoch() {
    // The backup is from the start of the epoch, from its middle, or from the epoch before.
    for (epoch, before) in [(2, 0), (2, 1), (1, 1)] {
        let mut net = Network::new(genesis(&[1; 4]), 4);
        net.run_to_epoch(epoch);
        (0..before).for_each(|number| net.finalize(0, format!("before {number}")));
        let backup = net[3].disk.backup();
        net.run_to_epoch(2);
        net.finalize(0, "since");
        net.run_for(DELTA * 3);
        net[3].disk = backup;
        net.forget_what_was_sent_by(3);
        net.restart(3);
        net.run_for(DELTA * 20);
        assert!(sits_out_as_outdated(&net, 3), "a backup from epoch {epoch}");
        net.run_to_epoch(3);
        assert!(net[3].is_validating());
    }
}

#[test]
fn an_intact_store_is_not_taken_for_a_backup_on_the_word_of_the_faulty() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 3);
    net.finalize(0, "one");
    net.restart(1);
    net.inject(3, 1, &[Frame::Ack(Epoch(1), 1000)]);
    net.finalize(1, "two");
    assert!(!sits_out_as_outdated(&net, 1));
    net.inject(2, 1, &[Frame::Ack(Epoch(1), 1000)]);
    net.run_for(DELTA);
    assert!(sits_out_as_outdated(&net, 1));
}

#[test]
fn a_junk_batch_that_was_decided_while_a_member_lagged_is_no_stall() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 4);
    net.run_for(DELTA);
    let forger = epoch_compiler::Identity::new(id(3), dust_key(0));
    let junk = [Frame::Batch(epoch_compiler::wire::finish(net[0].validator().epoch(), &forger))];
    net.drop_frames(|sent| sent.to == 1 && matches!(sent.frame, Frame::Message { .. }));
    [0, 1].into_iter().for_each(|to| net.inject(STRANGER, to, &junk));
    net.run_until(|net| net[1].sequence() == 1);
    net.heal();
    net.finalize(1, "the chain is live");
    net.run_for(EPOCH * 3);
    let stall = net[1].validator().stall().map(ToString::to_string);
    assert_eq!(stall, None);
}
