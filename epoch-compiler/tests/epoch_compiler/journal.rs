//! Restarting on a journal that cannot be trusted.

use certify::Epoch;
use epoch_compiler::{Damage, Registry, Table, Warning, wire::Frame};

use crate::rig::*;

const VICTIM: usize = 3;

fn with_some_history() -> Network {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    ["a", "b", "c"].into_iter().for_each(|transaction| net.finalize(1, transaction));
    net
}

/// Flips a bit of a record in the middle of the journal, and returns that record's number.
fn damage_the_journal(net: &mut Network) -> u64 {
    let mut journal = net[VICTIM].disk.table(Table::Journal);
    let middle = journal.len() / 2;
    let record = journal.values_mut().nth(middle).unwrap();
    let mut bytes = record.to_vec();
    bytes[2] ^= 1;
    *record = bytes.into();
    net[VICTIM].disk.restore(Table::Journal, &journal);
    middle as u64
}

fn has_signed(net: &Network) -> bool {
    net.sent.iter().filter(|sent| sent.from == VICTIM).any(|sent| match &sent.frame {
        Frame::Vote(vote) => vote.checkpoint.epoch == Epoch(1),
        Frame::Message { epoch, .. } => *epoch == Epoch(1),
        // No client submits to it, so this is a FINISH.
        Frame::Batch(_) => true,
        _ => false,
    })
}

/// Finalizes a transaction with another member stopped, which takes the victim's vote.
#[track_caller]
fn assert_takes_part(net: &mut Network) {
    net[2].stop();
    net.finalize(0, "needs the victim");
    assert!(net[VICTIM].is_validating());
}

/// Restarts the victim, checks that it only follows until epoch 2, and returns the cause that it gave.
#[track_caller]
fn sits_out_the_epoch(net: &mut Network) -> Damage {
    let evidence = |net: &Network| {
        [Table::Journal, Table::JournalBatches, Table::Signer].map(|t| net[VICTIM].disk.table(t))
    };
    let before = evidence(net);
    net.sent.clear();
    net.restart(VICTIM);
    net.finalize(0, "without the victim");
    assert_eq!((net[VICTIM].epoch(), net[VICTIM].is_validating()), (1, false));
    net.run_until(|net| net.sent.iter().any(Sent::is_closing_vote));
    assert!(evidence(net) == before, "the journal was altered");

    net.run_to_epoch(2);
    assert!(!has_signed(net));
    assert_takes_part(net);
    match &net[VICTIM].warnings[..] {
        [Warning::NotSigning { epoch: Epoch(1), cause }] => cause.clone(),
        warnings => panic!("it warned of {warnings:?}"),
    }
}

#[test]
fn a_validator_whose_last_journal_record_is_torn_starts_and_takes_part() {
    let mut net = with_some_history();
    net[VICTIM].disk.fail_at(|write| write.is_put_in(Table::Signer));
    net.submit(0, "interrupted");
    net.run_until(|net| !net[VICTIM].is_up());
    let torn = net[VICTIM].disk.cut_power(Loss::TornTail);
    assert_eq!(torn, net[VICTIM].disk.table(Table::Journal).into_keys().next_back());

    net.restart(VICTIM);
    assert_takes_part(&mut net);
    assert_eq!(net[VICTIM].epochs_of("needs the victim"), [1]);
    // What it wrote in place of the torn record replays too.
    net.restart(VICTIM);
    net.run_to_epoch(2);
    assert_eq!(net[VICTIM].warnings, []);
}

#[test]
fn a_validator_whose_journal_is_damaged_in_the_middle_sits_out_the_epoch() {
    let mut net = with_some_history();
    let expected = net[VICTIM].disk.table(Table::Journal).len() as u64;
    let found = damage_the_journal(&mut net);
    assert!(0 < found && found + 1 < expected);
    assert_eq!(sits_out_the_epoch(&mut net), Damage::ShortJournal { found, expected });
}

#[test]
fn a_validator_restored_from_an_older_backup_sits_out_the_epoch() {
    let journal = [Table::Journal, Table::JournalBatches];
    let log = [Table::Epochs, Table::Segments, Table::LogBatches, Table::Pool];
    for tables in [journal.to_vec(), [&journal[..], &log].concat()] {
        let mut net = with_some_history();
        let backup: Vec<_> = tables.iter().map(|t| (*t, net[VICTIM].disk.table(*t))).collect();
        net.finalize(1, "after the backup");
        let expected = net[VICTIM].disk.table(Table::Journal).len() as u64;
        backup.iter().for_each(|(table, records)| net[VICTIM].disk.restore(*table, records));
        let found = backup[0].1.len() as u64;
        assert_eq!(sits_out_the_epoch(&mut net), Damage::ShortJournal { found, expected });
    }
}

#[test]
fn a_validator_restored_from_an_earlier_epoch_signs_in_neither() {
    let mut net = with_some_history();
    let tables = [Table::Journal, Table::JournalBatches, Table::Epochs, Table::Segments];
    let backup = tables.map(|table| (table, net[VICTIM].disk.table(table)));
    net.run_to_epoch(2);
    net.finalize(1, "after the backup");
    backup.iter().for_each(|(table, records)| net[VICTIM].disk.restore(*table, records));
    net.sent.clear();
    net.restart(VICTIM);
    net.finalize(0, "without the victim");
    net.run_to_epoch(3);

    assert!(!net.sent.iter().any(|sent| sent.from == VICTIM && sent.vote().is_some()));
    assert!(matches!(
        net[VICTIM].warnings[..],
        [
            Warning::NotSigning { epoch: Epoch(1), cause: Damage::SignedLater(Epoch(2)) },
            Warning::NotSigning { epoch: Epoch(2), cause: Damage::ShortJournal { found: 0, .. } },
        ]
    ));
    assert_takes_part(&mut net);
}

#[test]
fn a_validator_that_lost_its_signers_record_sits_out_the_epoch() {
    let mut net = with_some_history();
    net[VICTIM].disk.restore(Table::Signer, &Default::default());
    assert_eq!(sits_out_the_epoch(&mut net), Damage::NoSignerRecord);
}

#[test]
fn a_validator_whose_replay_differs_sits_out_the_epoch() {
    let mut net = with_some_history();
    net[VICTIM].registry = Registry::new().with::<ChangedToy>();
    let cause = sits_out_the_epoch(&mut net);
    assert!(matches!(cause, Damage::ReplayDiffers(_)), "{cause:?}");
}

#[test]
fn going_back_to_the_older_protocol_ends_sitting_out() {
    let mut net = with_some_history();
    net[VICTIM].registry = Registry::new().with::<ChangedToy>();
    net.restart(VICTIM);
    net.finalize(0, "without the victim");
    assert!(!net[VICTIM].is_validating());

    net[VICTIM].registry = Registry::new().with::<Toy>();
    net.restart(VICTIM);
    assert_takes_part(&mut net);
    assert_eq!(net[VICTIM].epochs_of("needs the victim"), [1]);
    assert_eq!(net[VICTIM].warnings.len(), 1);
}
