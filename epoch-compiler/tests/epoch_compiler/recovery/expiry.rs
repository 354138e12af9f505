//! Proofs that are so old that keys with no stake could have made them. Unbonding takes four epochs unless a test says
//! otherwise.

use certify::{Epoch, Fork};
use epoch_compiler::wire::Frame;
use epoch_compiler::{Genesis, Warning, ledger::Ledger};

use super::plot::*;
use crate::archive::{archive, fill};
use crate::rig::*;

/// The same chain without EAAC and with it.
fn both_modes(genesis: Genesis<Ledger>) -> [Genesis<Ledger>; 2] {
    let mut recovering = genesis.clone();
    recovering.params.eaac = Some(DELTA * 20);
    [genesis, recovering]
}

fn release_now(net: &mut Network, audience: &[usize], proof: &Fork) {
    let now = net.now;
    release(net, now, audience, proof);
    net.run_for(DELTA * 3);
}

#[test]
fn keys_that_have_unbonded_raise_one_alarm_and_halt_nothing() {
    let mut net = Network::new(genesis(&[1; 4]), 8);
    let proof = fork_by(&net, &current(&net), &[0, 1, 2], &[0, 1, 2]);
    net.finalize(0, restake(&net.genesis, &[0, 1, 2, 3], &[4, 5, 6, 7]));
    net.run_to_epoch(8);
    (0..4).for_each(|who| net[who].stop());
    (0..3).for_each(|_| release_now(&mut net, &[4], &proof));
    assert_eq!(net[4].warnings, [Warning::ExpiredFork(Epoch(1))]);
    assert_eq!(archive(&net[4]).evidence(Epoch(1)).unwrap().count(), 1);
    (4..8).for_each(|who| net.restart(who));
    net.run_to_epoch(10);
    assert!((5..8).all(|who| net[who].warnings.is_empty()), "the proof was passed on");
}

#[test]
fn a_proof_halts_until_one_epoch_before_the_stake_can_leave_and_then_only_slashes() {
    for (unbonding_epochs, last_halting) in [(4, 4), (2, 2), (1, 2), (0, 2)] {
        for genesis in both_modes(unbonding(&STAKES, unbonding_epochs)) {
            for shown_in in [last_halting, last_halting + 1] {
                println!("unbonding takes {unbonding_epochs}, and the proof comes in {shown_in}");
                let mut net = start(genesis.clone(), STAKES.len());
                let proof = conclusive_fork(&net, &current(&net));
                net.run_to_epoch(shown_in);
                release_now(&mut net, &[3], &proof);
                let halts = shown_in == last_halting;
                assert_eq!(CORRECT.map(|who| net[who].validator().is_halted()), [halts; 4]);
                assert_eq!(net[3].warnings.contains(&Warning::ExpiredFork(Epoch(1))), !halts);
                if !halts {
                    net.run_to_epoch(shown_in + 1);
                    assert_eq!(slashed(&net, 0) == GUILTY, unbonding_epochs >= 2);
                }
            }
        }
    }
}

/// The follower has slept since the middle of epoch 2, and wakes to a proof about it. The others are in `epoch`.
fn woken_by_a_proof(genesis: Genesis<Ledger>, epoch: u64) -> Network {
    let mut net = start(genesis, FOLLOWER + 1);
    fill(&mut net, 2);
    (0..5).for_each(|number| net.finalize(0, format!("before its sleep {number}")));
    net[FOLLOWER].stop();
    let proof = conclusive_fork(&net, &current(&net));
    fill(&mut net, epoch);
    net.restart(FOLLOWER);
    net.isolated = vec![FOLLOWER];
    release_now(&mut net, &[FOLLOWER], &proof);
    assert!(net[FOLLOWER].validator().is_halted());
    net.isolated.clear();
    net
}

#[test]
fn a_sleeper_halted_by_an_old_proof_resumes_once_its_branch_is_certified_past_the_window() {
    for genesis in both_modes(genesis(&STAKES)) {
        for epoch in [6, 9] {
            let mut net = woken_by_a_proof(genesis.clone(), epoch);
            // The first peers that it asks give no answer.
            net.drop_frames(|sent| sent.from != 6 && matches!(sent.frame, Frame::Transition(..)));
            net.run_until(|net| !net[FOLLOWER].validator().is_halted());
            net.restart(FOLLOWER);
            assert!(!net[FOLLOWER].validator().is_halted());
            net.run_to_epoch(epoch + 2);
            assert!(net[FOLLOWER].warnings.contains(&Warning::ExpiredFork(Epoch(2))));
        }
    }
}

#[test]
fn a_sleeper_stays_halted_until_the_window_has_passed() {
    for genesis in both_modes(genesis(&STAKES)) {
        let mut net = woken_by_a_proof(genesis, 5);
        net.drop_frames(|sent| matches!(sent.frame, Frame::Notice(_)));
        net.run_until(|net| net[0].epoch() == 6 || !net[FOLLOWER].validator().is_halted());
        assert!(net[FOLLOWER].validator().is_halted());
        net.run_to_epoch(7);
    }
}

#[test]
fn endings_that_are_not_shown_to_extend_the_sleepers_log_lift_no_halt() {
    let mut net = woken_by_a_proof(genesis(&STAKES), 7);
    net.rule(|sent| {
        if let Frame::Transition(_, extension) = &mut sent.frame {
            extension.path.iter_mut().for_each(|hash| hash.0[0] ^= 1);
        }
        Fate::Pass
    });
    net.run_for(EPOCH * 2);
    assert!(net.sent.iter().any(|sent| matches!(sent.frame, Frame::Transition(..))));
    assert!(net[FOLLOWER].validator().is_halted());
    net.heal();
    net.run_to_epoch(10);
}
