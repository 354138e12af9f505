//! Restarting on a journal that cannot be trusted.

use certify::Epoch;
use epoch_compiler::{Damage, Registry, Table, Warning, wire::Frame};

use crate::rig::*;

pub const VICTIM: usize = 3;

fn with_some_history() -> Network {
    let mut net = Network::of(genesis(&[1; 4]), (0..4).map(never_saving));
    ["a", "b", "c"].into_iter().for_each(|transaction| net.finalize(1, transaction));
    net
}

/// Flips a bit of a record in the middle of the journal, and returns that record's number.
fn damage_the_journal(net: &mut Network) -> u64 {
    let journal = net[VICTIM].disk.table(Table::Journal);
    let middle = journal.len() / 2;
    net[VICTIM].disk.damage(journal.into_keys().nth(middle).unwrap());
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
pub fn assert_takes_part(net: &mut Network) {
    net[2].stop();
    net.finalize(0, "needs the victim");
    assert!(net[VICTIM].is_validating());
}

/// Restarts the victim, checks that it only follows until epoch 2, and returns the cause that it gave.
#[track_caller]
pub fn sits_out_the_epoch(net: &mut Network) -> Damage {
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
fn a_validator_with_both_signer_slots_damaged_sits_out_that_epoch_only() {
    let mut net = with_some_history();
    let slots = net[VICTIM].disk.table(Table::Signer);
    assert_eq!(slots.len(), 2);
    slots.into_keys().for_each(|slot| net[VICTIM].disk.damage(slot));
    assert_eq!(sits_out_the_epoch(&mut net), Damage::NoSignerRecord);
}

#[test]
fn a_validator_with_its_last_record_and_newest_signer_slot_damaged_sits_out_the_epoch() {
    let mut net = with_some_history();
    let disk = &mut net[VICTIM].disk;
    let (journal, slots) = (disk.table(Table::Journal), disk.table(Table::Signer));
    // After its version byte, a slot starts with a count of the writes.
    let serial = |slot: &[u8]| postcard::take_from_bytes::<u64>(&slot[1..]).unwrap().0;
    disk.damage(*slots.iter().max_by_key(|(_, slot)| serial(slot)).unwrap().0);
    disk.damage(*journal.keys().next_back().unwrap());
    let expected = journal.len() as u64;
    let cause = sits_out_the_epoch(&mut net);
    assert_eq!(cause, Damage::ShortJournal { found: expected - 1, expected });
}

#[test]
fn a_validator_that_decided_otherwise_than_a_quorum_signs_no_more_even_after_a_restart() {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    // The victim takes this for the sequencer's first order, and the real one for a repeat.
    net.inject(0, VICTIM, &order(1, 1, &[batch("only at the victim")]));
    net.run_for(DELTA);
    net.finalize(0, "certified");
    let own = net.sent.iter().filter(|sent| sent.from == VICTIM).find_map(Sent::vote).unwrap();
    assert_ne!(own, *net[0].log()[0].certificate.checkpoint());
    let conflict = Damage::Conflict(Box::new(own));
    let warning = Warning::NotSigning { epoch: Epoch(1), cause: conflict.clone() };
    assert_eq!(std::mem::take(&mut net[VICTIM].warnings), [warning]);
    assert_eq!(["certified", "only at the victim"].map(|t| net[VICTIM].count(t)), [1, 0]);

    net.sent.clear();
    net.finalize(0, "before the restart");
    net.run_for(20 * DELTA);
    assert!(!has_signed(&net));
    assert_eq!(sits_out_the_epoch(&mut net), conflict);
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

#[test]
fn a_validator_that_cut_the_same_log_otherwise_than_a_quorum_signs_no_more_after_a_restart() {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    for (number, transaction) in (1..).zip(["a", "b", "c"]) {
        net.inject(0, VICTIM, &order(1, number, &[batch(transaction)]));
    }
    [1, 2].into_iter().for_each(|member| net.inject(member, VICTIM, &[seen(member as u32, 3)]));
    net.run_for(DELTA);
    ["a", "b", "c"].into_iter().for_each(|transaction| net.submit(0, transaction));
    net.run_until(|net| net[VICTIM].count("c") == 1);
    let own = net
        .sent
        .iter()
        .filter(|sent| sent.from == VICTIM)
        .filter_map(Sent::vote)
        .next_back()
        .unwrap();
    assert_eq!((net[VICTIM].sequence(), own.sequence.0), (1, 3));
    assert_eq!(net[VICTIM].validator().head(), own.head);

    net[VICTIM].warnings.clear();
    assert_eq!(sits_out_the_epoch(&mut net), Damage::Conflict(Box::new(own)));
}
