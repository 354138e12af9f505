//! More than one fork, and forks while keys change.

use epoch_compiler::{Table, Warning};

use super::plot::*;
use crate::rig::*;

#[test]
fn of_forks_in_consecutive_epochs_only_a_timely_earlier_one_is_recovered() {
    for later_after in [MOMENT, DELTA_PRIME * 3] {
        let (mut net, first) = after_first_epoch();
        let (now, second) = (net.now, current(&net));
        let (earlier, later) = (fork(&net, &first), fork(&net, &second));
        release(&mut net, now + later_after, &CORRECT, &later);
        release(&mut net, now + DELTA_PRIME * 2 - DELTA, &CORRECT, &earlier);
        assert_ending(&mut net, &CORRECT, &[1], &GUILTY);
        assert!(net[0].warnings.contains(&Warning::Halted(second.number())));
        assert!(assented(&net, &second).is_empty(), "a verdict on an abandoned epoch");
    }
}

#[test]
fn once_the_earlier_fork_is_dismissed_the_later_is_recovered_and_both_slash() {
    // It halts, it is only testified to, and it is only evidence.
    for deltas in [3, 5, 7] {
        println!("the earlier proof comes after {deltas}Δ′");
        let (mut net, first) = after_first_epoch();
        let (now, earlier, later) = (net.now, wider_fork(&net, &first), fork(&net, &current(&net)));
        release(&mut net, now + MOMENT, &CORRECT, &later);
        release(&mut net, now + DELTA_PRIME * deltas, &CORRECT, &earlier);
        assert_ending(&mut net, &CORRECT, &[2], &FAULTY);
    }
}

#[test]
fn a_second_fork_after_a_recovery_is_recovered_too() {
    // The restarted epoch forks while it is open, or has closed, or the one after it does.
    for (closings, forked) in [(0, 3), (1, 3), (2, 4)] {
        println!("epoch {forked} forks after {closings} closings");
        // Once the first two are slashed, the accomplice has over a third.
        let mut net = start(eaac(&[3, 3, 3, 3, 7, 7, 7]), FOLLOWER + 1);
        net.finalize(1, "undone");
        net[FOLLOWER].stop();
        let mut epoch = close(&mut net);
        let proof = fork_by(&net, &epoch, &[0, 4, 5, 6], &[1, 2, 3, 4, 5]);
        recover(&mut net, &proof);
        net.run_until(|net| net[0].count("undone") == 1);
        epoch = current(&net);
        (0..closings).for_each(|_| epoch = close(&mut net));
        let proof = fork_by(&net, &epoch, &[0, 1, 6], &[2, 3, 6]);
        recover(&mut net, &proof);
        net.restart(FOLLOWER);
        assert_ending(&mut net, &[0, 1, 2, 3, FOLLOWER], &[1, forked], &FAULTY);
        assert_eq!(net[FOLLOWER].count("undone"), 1);
    }
}

#[test]
fn a_recovery_works_while_keys_are_erased() {
    for (forked, has_closed) in [(1, true), (3, true), (3, false)] {
        println!("epoch {forked} forks, closed: {has_closed}");
        let mut genesis = eaac(&STAKES);
        genesis.params.key_erasure = true;
        let mut net = start(genesis, STAKES.len());
        net.run_to_epoch(forked);
        net.finalize(1, "undone");
        let (epoch, keys) = (current(&net), net[2].disk.table(Table::Keys));
        let proof = fork(&net, &epoch);
        if has_closed {
            close(&mut net);
            assert_ne!(current(&net).members(), epoch.members(), "the keys have not changed");
        }
        // From here on it has only the keys in its store.
        net.restart(2);
        recover(&mut net, &proof);
        assert_ending(&mut net, &CORRECT, &[forked], &GUILTY);
        for who in CORRECT {
            assert_eq!(net[who].epochs_of("undone"), [forked + 2]);
            let keyless = |warning: &Warning| matches!(warning, Warning::WrongKey { .. });
            assert!(net[who].is_validating() && !net[who].warnings.iter().any(keyless));
        }
        let kept = net[2].disk.table(Table::Keys);
        assert!(
            !keys.values().any(|old| kept.values().any(|key| key == old)),
            "an old key is kept"
        );
    }
}

/// The filter takes no evidence of an abandoned epoch, and every release must filter alike.
#[test]
fn guilt_in_an_abandoned_epoch_is_kept_as_evidence_and_slashes_nobody() {
    let (mut net, first) = after_first_epoch();
    let (now, second) = (net.now, current(&net));
    let (earlier, later) = (fork(&net, &first), wider_fork(&net, &second));
    release(&mut net, now + MOMENT, &CORRECT, &later);
    release(&mut net, now + DELTA, &CORRECT, &earlier);
    assert_ending(&mut net, &CORRECT, &[1], &GUILTY);
    let kept = crate::archive::archive(&net[0]).evidence(second.number()).unwrap().next();
    assert!(kept.unwrap().unwrap().accused().contains(&seat(&second, ACCOMPLICE)));
}
