//! Restarts from a save. There are three members, so the chain moves only if the one that restarts takes part again.

use std::{cell::Cell, rc::Rc};

use epoch_compiler::{Refusal, Warning, wire::Frame};
use log_core::Position;

use super::*;
use crate::relaunch::terms;

/// Cuts the power of `victim` at its write with this number, counted from the end of an earlier save. Returns false once that
/// is past three more saves. The network's audit looks for double votes, reused stream numbers and forgotten acknowledgements.
fn survives(victim: usize, number: usize, loss: Loss) -> bool {
    let mut net = Network::new(endless(genesis(&[1; 3])), 3);
    grow(&mut net, 0..3);
    assert_eq!(protocol_saves(&net[victim]).len(), 1);
    let (mut writes, saves) = (0.., Rc::new(Cell::new(0)));
    let counted = saves.clone();
    net[victim].disk.fail_at(move |write| {
        if matches!(write, Write::Put(key, _) if is_protocol_save(key)) {
            counted.set(counted.get() + 1);
        }
        writes.next() == Some(number)
    });
    for round in 0.. {
        if !net[victim].is_up() {
            break;
        }
        net.submit(victim, format!("round {round}"));
        net.run_for(DELTA);
    }
    net[victim].disk.cut_power(loss);
    net.restart(victim);
    net.finalize(victim, "after the crash");
    // What it has made of the crash restarts too.
    net.restart(victim);
    net.finalize(victim, "after another");
    net.run_until(|net| net[victim].validator().pending() == 0);

    let case = format!("write {number}, {loss:?} lost");
    for entry in net[victim].accepted.iter().flat_map(|batch| batch.entries()) {
        assert_eq!(net[victim].count(entry.payload), 1, "{case}");
    }
    for warning in net.up().flat_map(|process| &process.warnings) {
        assert!(
            loss == Loss::TornTail && *warning == Warning::UnreadableBatch,
            "{case}: {warning}"
        );
    }
    assert_eq!(protocol_saves(&net[victim]).len(), 1, "{case}");
    saves.get() <= 3
}

#[test]
fn a_member_survives_a_power_cut_at_every_write_around_its_saves() {
    for victim in [0, 1] {
        for loss in [Loss::Nothing, Loss::TornTail, Loss::Everything] {
            let crashes = (0..).take_while(|number| survives(victim, *number, loss)).count();
            assert!(crashes > 30, "only {crashes} writes");
        }
    }
}

#[test]
fn drafts_that_were_saved_are_signed_again_and_certified() {
    let mut net =
        Network::of(endless(genesis(&[1; 3])), [0, 1, 2].map(|who| always_saving(&[who])));
    net.drop_frames(|sent| sent.vote().is_some());
    // The second batch has a transaction that the filter leaves out.
    for transactions in [&["a"][..], &["a", "b"], &["c"]] {
        transactions.iter().for_each(|transaction| net.submit(0, transaction));
        net.run_for(5 * DELTA);
    }
    for process in 0..3 {
        assert_eq!(
            (net[process].sequence(), net[process].disk.table(Table::Journal).len()),
            (0, 1)
        );
        net.restart(process);
    }
    net.heal();
    net.run_until(|net| net.up().all(|process| process.sequence() == 3));
    net.finalize(0, "d");
    assert_eq!(["a", "b", "c"].map(|transaction| net[1].count(transaction)), [1; 3]);
    assert!(net.up().all(|process| process.warnings.is_empty()));
}

#[test]
fn a_batch_that_the_protocol_was_given_is_still_offered_and_one_that_it_decided_is_not_wanted() {
    let mut net =
        Network::of(endless(genesis(&[1; 3])), [0, 1, 2].map(|who| always_saving(&[who])));
    net.finalize(0, "decided");
    net.inject(STRANGER, 1, &[Frame::Batch(batch("only at one member"))]);
    net.run_for(DELTA);
    assert_eq!((net[1].validator().pending(), net[1].disk.table(Table::Journal).len()), (1, 1));
    net.restart(1);
    net.inject(2, 1, &[Frame::Offer(vec![batch("decided").digest()])]);
    net.run_until(|net| net[0].count("only at one member") == 1);
    assert!(!net.sent.iter().any(|sent| sent.from == 1 && matches!(sent.frame, Frame::Want(_))));
}

#[test]
fn a_process_with_two_seats_goes_on_from_its_save_and_the_epoch_ends_on_time() {
    let mut net = Network::of(genesis(&[1; 3]), [always_saving(&[0, 2]), always_saving(&[1])]);
    for number in 0..10 {
        net.finalize(0, number.to_string());
        net.run_for(EPOCH / 20);
        net.finalize(1, format!("{number} again"));
        [0, 1].into_iter().for_each(|process| net.restart(process));
    }
    net.run_to_epoch(2);
    assert!(net.now < EPOCH * 3 / 2, "the instance lost its age");
    assert!(net.up().all(|process| process.warnings.is_empty()));
    assert!(chain_saves(&net[0]).iter().chain(&protocol_saves(&net[0])).all(|key| key.number == 2));
}

#[test]
fn a_power_cut_while_the_log_is_taken_back_leaves_no_ids_of_the_old_branch_in_the_window() {
    let mut net = Network::new(endless(genesis(&[1; 2])), 2);
    // The leaves of the first 128 segments are merged.
    grow(&mut net, 0..129);
    let terms = terms(Some(5), &[]);
    let relaunch = net.relaunch(0, &terms, true).unwrap();
    // The sequencer gets the dropped transactions only from its peer, so they follow a new one.
    net[0].disk.restore(Table::Pool, &Default::default());
    net[1].disk.fail_at(
        |write| matches!(write, Write::Remove(keys) if keys.start().table == Table::LogBatches),
    );
    assert!(net.relaunch(1, &terms, true).is_err());
    net[1].disk.cut_power(Loss::Nothing);
    net[1].options.relaunches = vec![relaunch];
    net.restart(0);
    net.submit(0, "only on the new branch");
    net.run_for(DELTA);
    net.restart(1);
    net.run_until(|net| net[1].validator().head().len == 130);

    net.restart(1);
    let again = net[1].validator_mut().submit(b"only on the new branch");
    assert_eq!(again, Err(Refusal::Final(Position(5))));
}
