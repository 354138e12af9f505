//! Proofs that are so old that keys with no stake could have made them. Unbonding takes four epochs unless a test says
//! otherwise.

use certify::{Epoch, Sequence, Verdict};
use epoch_compiler::wire::Frame;
use epoch_compiler::{Genesis, Packet, Unsynced, Warning, ledger::Ledger};

use super::plot::*;
use crate::archive::{archive, fill};
use crate::rig::*;

/// The same chain without EAAC and with it.
fn both_modes(genesis: Genesis<Ledger>) -> [Genesis<Ledger>; 2] {
    let mut recovering = genesis.clone();
    recovering.params.eaac = Some(DELTA * 20);
    [genesis, recovering]
}

#[test]
fn keys_that_have_unbonded_raise_one_alarm_and_halt_nothing() {
    let mut net = Network::new(genesis(&[1; 4]), 8);
    let proof = fork_by(&net, &current(&net), &[0, 1, 2], &[0, 1, 2]);
    net.finalize(0, restake(&net.genesis, &[0, 1, 2, 3], &[4, 5, 6, 7]));
    net.run_to_epoch(8);
    (0..4).for_each(|who| net[who].stop());
    (0..3).for_each(|_| tell_now(&mut net, &[4], notice(&proof)));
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
                tell_now(&mut net, &[3], notice(&proof));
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
    tell_now(&mut net, &[FOLLOWER], notice(&proof));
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

/// The follower sleeps from the middle of epoch 2, with this many `entries`.
fn sleeper_resumes(entries: usize, serving: Option<usize>) -> bool {
    let mut processes: Vec<_> = (0..=FOLLOWER).map(|who| options(&[who])).collect();
    serving.inspect(|rate| processes.iter_mut().for_each(|it| it.limits.serving = *rate));
    let mut net = Network::of(genesis(&STAKES), processes);
    net.run_to_epoch(2);
    let all: Vec<_> =
        (net[0].validator().head().len as u32..entries as u32).map(u32::to_be_bytes).collect();
    for chunk in all.chunks(40_000) {
        let len = net[0].validator().head().len + chunk.len() as u64;
        assert!(net[0].validator_mut().submit_all(chunk).iter().all(Result::is_ok));
        net.run_until(|net| net[FOLLOWER].validator().head().len >= len);
    }
    assert_eq!(net[FOLLOWER].epoch(), 2);
    net[FOLLOWER].stop();
    let proof = conclusive_fork(&net, &current(&net));
    net.run_to_epoch(8);
    net.restart(FOLLOWER);
    net.isolated = vec![FOLLOWER];
    tell_now(&mut net, &[FOLLOWER], notice(&proof));
    assert!(is_halted(&net, FOLLOWER));
    net.isolated.clear();
    net.sent.clear();
    net.run_for(EPOCH * 10);
    !is_halted(&net, FOLLOWER)
}

#[test]
fn a_sleeper_halted_by_old_keys_resumes_on_a_long_log_with_the_default_limits() {
    assert!(sleeper_resumes(127, None), "the control");
    assert!(sleeper_resumes((1 << 19) - 1, None), "it is still halted");
}

#[test]
fn a_sleeper_halted_by_old_keys_resumes_when_its_peers_serve_slowly() {
    assert!(sleeper_resumes(127, Some(16 << 20)), "it is still halted");
}

#[test]
fn guests_that_claim_to_be_ahead_do_not_keep_a_sleeper_from_asking_a_member() {
    let mut net = start(genesis(&STAKES), FOLLOWER + 1);
    fill(&mut net, 2);
    net[FOLLOWER].stop();
    let proof = conclusive_fork(&net, &current(&net));
    net.run_to_epoch(8);
    net.restart(FOLLOWER);
    net.isolated = vec![FOLLOWER];
    for number in 0..1000 {
        let bytes = net.header(1 << 40).with(&[]);
        net.inject_packet(Packet { from: guest(number), to: id(FOLLOWER), bytes });
    }
    net.run_for(DELTA);
    tell_now(&mut net, &[FOLLOWER], notice(&proof));
    net.isolated.clear();
    net.run_for(EPOCH * 10);
    assert!(!is_halted(&net, FOLLOWER), "still halted after ten epochs");
}

#[test]
fn a_ruling_by_old_keys_with_a_false_succession_does_not_stop_a_sleeper_for_good() {
    let mut net = start(eaac(&STAKES), FOLLOWER + 1);
    fill(&mut net, 2);
    net[FOLLOWER].stop();
    let epoch = current(&net);
    let restart = net[0].validator().finalized(Sequence(net[0].sequence()), &net[0].disk);
    let restart = restart.unwrap().unwrap().succession;
    let verdict = Verdict { epoch: epoch.number(), proofs: vec![fork(&net, &epoch)], restart };
    let ruling = ruling_by(&epoch, verdict, &[0, 1, 2]);
    net.run_to_epoch(8);
    let bytes = net.header(0).with(&[Frame::Ruling(Box::new(ruling))]);
    let mut packets = vec![Packet { from: guest(0), to: id(FOLLOWER), bytes }];
    let (genesis, now, process) = (net.genesis.clone(), net.now, &mut net[FOLLOWER]);
    let mut errors = Vec::new();
    for _ in 0..3 {
        let (options, disk) = (process.options.clone(), &mut process.disk);
        let mut validator =
            epoch_compiler::Validator::open(&genesis, &process.registry, options, disk, now)
                .unwrap();
        let mut step = || {
            validator.step(now, std::mem::take(&mut packets), disk).and_then(Unsynced::sync).err()
        };
        errors.extend(step().or_else(step).map(|error| error.to_string()));
    }
    assert!(errors.is_empty(), "each of three runs: {errors:?}");
}

#[test]
fn a_ruling_halts_no_chain_in_the_last_epoch_before_its_signers_stake_leaves() {
    let genesis = with_eaac(unbonding(&STAKES, 2));
    let ruling = restart_of(&genesis, 1);
    let mut net = start(genesis, STAKES.len());
    net.run_to_epoch(3);
    tell_now(&mut net, &[3], Frame::Ruling(Box::new(ruling)));
    net.run_for(EPOCH * 3);
    assert_eq!(CORRECT.map(|who| is_halted(&net, who)), [false; 4], "{:?}", net[0].warnings);
}
