//! Those who were not there: sleepers, new processes and light clients.

use certify::{LightClient, RulingOutcome, Sequence};
use epoch_compiler::Warning;
use log_core::{Entry, Position, Tree};

use super::plot::*;
use crate::rig::*;

const WITH_FOLLOWER: [usize; 5] = [0, 1, 2, 3, FOLLOWER];

/// Epoch 2 forks and is recovered, and the follower sleeps from epoch `asleep` on.
fn recovered_without_follower(asleep: u64) -> Network {
    let mut net = start(eaac(&STAKES), FOLLOWER + 1);
    let mut epochs = Vec::new();
    for epoch in 1..=3 {
        net.run_to_epoch(epoch);
        net.finalize(1, format!("in epoch {epoch}"));
        epochs.push(current(&net));
        if epoch == asleep {
            net[FOLLOWER].stop();
        }
    }
    let proof = fork(&net, &epochs[1]);
    recover(&mut net, &proof);
    net
}

#[track_caller]
fn assert_follower_catches_up(mut net: Network) {
    net.restart(FOLLOWER);
    assert_ending(&mut net, &WITH_FOLLOWER, &[2], &GUILTY);
    let epochs = [1, 2, 3].map(|epoch| net[FOLLOWER].epochs_of(format!("in epoch {epoch}")));
    assert_eq!(epochs, [[1], [4], [4]]);
}

#[test]
fn a_follower_that_slept_through_a_recovery_ends_on_the_live_chain() {
    for asleep in 1..=3 {
        for awake in [4, 7] {
            println!("asleep from epoch {asleep} to {awake}");
            let mut net = recovered_without_follower(asleep);
            net.run_to_epoch(awake);
            assert_follower_catches_up(net);
        }
    }
}

#[test]
fn a_process_with_an_empty_store_syncs_across_a_recovery() {
    let mut net = recovered_without_follower(1);
    net.run_to_epoch(6);
    net[FOLLOWER].disk = Default::default();
    assert_follower_catches_up(net);
}

#[test]
fn a_sleeper_halted_by_an_old_proof_learns_that_the_chain_moved_on() {
    for sleeper in [FOLLOWER, 3] {
        println!("{sleeper} sleeps");
        let mut net = start(eaac(&STAKES), FOLLOWER + 1);
        net.finalize(1, "stays");
        net[sleeper].stop();
        let epoch = close(&mut net);
        close(&mut net);
        net.restart(sleeper);
        let (now, proof) = (net.now, fork(&net, &epoch));
        release(&mut net, now, &[sleeper], &proof);
        assert_ending(&mut net, &WITH_FOLLOWER, &[], &GUILTY);
        for who in WITH_FOLLOWER {
            for warning in [Warning::Halted(epoch.number()), Warning::Dismissed(epoch.number())] {
                assert_eq!(
                    net[who].warnings.contains(&warning),
                    who == sleeper,
                    "{who}: {warning}"
                );
            }
            assert_eq!(net[who].epochs_of("stays"), [1]);
        }
    }
}

#[test]
fn a_sleeper_halted_by_the_proof_of_a_recovered_fork_learns_the_ruling() {
    let mut net = recovered_without_follower(2);
    net.run_to_epoch(6);
    let (now, proof) = (net.now, net[0].recoveries()[0].verdict.proofs[0].clone());
    release(&mut net, now, &[FOLLOWER], &proof);
    assert_follower_catches_up(net);
}

/// Shows `client` what it lacks of the log of process 0, and returns that log.
fn follow(client: &mut LightClient, net: &Network) -> Tree {
    let mut tree = Tree::new();
    for sequence in (1..=net[0].sequence()).map(Sequence) {
        let finalized = net[0].validator().finalized(sequence, &net[0].disk).unwrap().unwrap();
        finalized.segment.ids().for_each(|id| tree.push(id));
        if sequence > client.sequence() {
            let proof = tree.prove_consistency(client.head().len).unwrap();
            let succession = finalized.succession.as_ref();
            client.update(&finalized.segment.certificate, &proof, succession).unwrap();
        }
    }
    tree
}

#[test]
fn a_light_client_goes_back_with_the_ruling_and_follows_the_new_chain() {
    let (mut net, first) = after_first_epoch();
    let (mut client, opened) = (LightClient::new(first), net[0].validator().head());
    net.finalize(1, "undone");
    let epoch = close(&mut net);
    let undone = Entry::client(b"undone").id();
    let inclusion = |tree: Tree| {
        let position = tree.ids().iter().position(|id| *id == undone).unwrap();
        tree.prove_inclusion(Position(position as u64)).unwrap()
    };
    let abandoned = inclusion(follow(&mut client, &net));
    client.verify_final(&undone, &abandoned).unwrap();

    let proof = fork(&net, &epoch);
    recover(&mut net, &proof);
    let ruling = net[0].recoveries().remove(0);
    let mut short = ruling.clone();
    short.signatures.truncate(2);
    assert!(client.recover(&short).is_err());
    assert_eq!(client.recover(&ruling), Ok(RulingOutcome::Restarted));
    assert_eq!((client.head(), client.epoch().id()), (opened, current(&net).id()));
    assert!(client.verify_final(&undone, &abandoned).is_err());
    assert!(client.recover(&ruling).is_err(), "one ruling took it back twice");

    net.run_to_epoch(6);
    let live = inclusion(follow(&mut client, &net));
    assert_eq!(client.head(), net[0].validator().head());
    client.verify_final(&undone, &live).unwrap();
    assert_eq!(members(client.epoch()), [0, 1, 2, 3, ACCOMPLICE]);
}

#[test]
fn a_snapshot_leads_across_a_recovery() {
    for (reached, start) in [(4, 4), (5, 4), (6, 5)] {
        let mut net = recovered_without_follower(1);
        net.run_to_epoch(reached);
        let pieces = crate::join::snapshot(&net, 1);
        assert_eq!(crate::join::rejoin(&mut net, FOLLOWER, &pieces), Some(certify::Epoch(start)));
        net.run_to_epoch(reached + 2);
        assert_eq!((net[FOLLOWER].recoveries().len(), slashed(&net, FOLLOWER)), (1, GUILTY.into()));
    }
}

#[test]
fn a_proof_from_an_undone_epoch_convinces_no_light_client_that_has_followed_the_recovery() {
    let (mut net, _) = after_first_epoch();
    net.finalize(1, "undone");
    let position = Position(net[1].validator().head().len - 1);
    let (certificate, proof) = crate::archive::archive(&net[1]).prove(position).unwrap().unwrap();
    let verdict = |net: &Network| {
        crate::archive::light_client(net, 1).verify_certified(
            &Entry::client(b"undone").id(),
            &proof,
            &certificate,
        )
    };
    assert_eq!(verdict(&net), Ok(()));
    let fork = fork(&net, &current(&net));
    recover(&mut net, &fork);
    assert_eq!(verdict(&net), Err(certify::ExtendError::OtherEpoch(certify::Epoch(2))));
    let evidence = crate::archive::archive(&net[1]).evidence(certify::Epoch(1)).unwrap();
    assert_eq!(evidence.map(|evidence| evidence.unwrap().epoch().0).collect::<Vec<_>>(), [2]);
}

#[test]
fn pruning_after_a_recovery_keeps_the_live_branch() {
    for abandoned in [1, 30] {
        let mut net = start(eaac(&STAKES), FOLLOWER + 1);
        net[1].options.retention = Some(2);
        net.restart(1);
        net.run_to_epoch(2);
        (0..abandoned).for_each(|number| net.finalize(0, format!("abandoned {number}")));
        let forked = close(&mut net);
        let proof = fork(&net, &forked);
        recover(&mut net, &proof);
        for epoch in 5..=8 {
            net.run_to_epoch(epoch);
            assert_eq!(crate::archive::light_client(&net, 1).epoch().id(), current(&net).id());
            assert!(crate::archive::archive(&net[1]).members(certify::Epoch(3)).unwrap().is_none());
        }
        assert!(!crate::join::snapshot(&net, 1).is_empty());
    }
}
