//! Power cuts during a recovery.

use epoch_compiler::Warning;
use log_core::{Digest, Entry};

use super::plot::*;
use crate::rig::*;

const VICTIM: usize = 1;

/// Recovers from a fork of epoch 2, while write number `fatal` of the victim fails. Returns the verdict, and
/// whether the recovery took that many writes.
fn recover_with_crash(key_erasure: bool, fatal: usize, loss: Loss) -> (Digest, bool) {
    println!("write {fatal} fails, and the loss is {loss:?}");
    let mut genesis = eaac(&STAKES);
    genesis.params.key_erasure = key_erasure;
    let mut net = start(genesis, STAKES.len());
    net.finalize(VICTIM, "before the fork");
    close(&mut net);
    net.finalize(VICTIM, "in the forked epoch");
    let epoch = close(&mut net);
    net.finalize(VICTIM, "in the next epoch");
    // It comes by way of a correct member, which repeats it to one that has lost it.
    let (now, proof) = (net.now, fork(&net, &epoch));
    release(&mut net, now, &[3], &proof);

    let (mut writes, mut crashed) = (0.., false);
    net[VICTIM].disk.fail_at(move |_| writes.next() == Some(fatal));
    let mut survive_until = |net: &mut Network, done: &dyn Fn(&Network) -> bool| loop {
        net.run_until(|net| !net[VICTIM].is_up() || done(net));
        if net[VICTIM].is_up() {
            break;
        }
        net[VICTIM].disk.cut_power(loss);
        net.restart(VICTIM);
        crashed = true;
    };
    survive_until(&mut net, &|net| net[VICTIM].validator().is_halted());
    net.submit(VICTIM, "while halted");
    survive_until(&mut net, &|net| net[VICTIM].epoch() == 4);
    net[VICTIM].disk.fail_at(|_| false);

    assert_ending(&mut net, &CORRECT, &[2], &GUILTY);
    assert_eq!(assented(&net, &epoch).len(), 1, "the verdicts that correct members signed");
    let not_signing = |w: &_| matches!(w, Warning::NotSigning { .. } | Warning::WrongKey { .. });
    assert!(!net[VICTIM].warnings.iter().any(not_signing), "{:?}", net[VICTIM].warnings);
    let halted = Entry::client(b"while halted").id();
    let accepted = net[VICTIM].accepted.iter().any(|batch| batch.ids().contains(&halted));
    assert!(accepted || crashed);
    for who in CORRECT {
        assert_eq!(net[who].epochs_of("before the fork"), [1]);
        assert_eq!(net[who].epochs_of("in the forked epoch"), [4]);
        assert_eq!(net[who].epochs_of("in the next epoch"), [4]);
        assert!((usize::from(accepted)..=1).contains(&net[who].count("while halted")));
    }
    (net[VICTIM].recoveries()[0].verdict.digest(), crashed)
}

fn crash_at_every_write(key_erasure: bool, loss: Loss) {
    let (undisturbed, _) = recover_with_crash(key_erasure, usize::MAX, loss);
    let runs = (0..).map(|fatal| recover_with_crash(key_erasure, fatal, loss));
    let crashes = runs.take_while(|(_, crashed)| *crashed);
    let count = crashes.inspect(|(verdict, _)| assert_eq!(*verdict, undisturbed)).count();
    assert!(count > 20, "only {count} writes");
}

#[test]
fn a_crash_that_loses_unsynced_writes_changes_no_ruling_and_loses_no_transaction() {
    crash_at_every_write(false, Loss::Everything);
}

#[test]
fn a_crash_that_tears_a_write_changes_no_ruling_and_loses_no_transaction() {
    crash_at_every_write(false, Loss::TornTail);
}

#[test]
fn a_crash_that_keeps_half_a_step_changes_no_ruling_and_loses_no_transaction() {
    crash_at_every_write(false, Loss::Nothing);
}

#[test]
fn a_crash_during_a_recovery_loses_no_key_that_is_still_needed() {
    crash_at_every_write(true, Loss::TornTail);
}
