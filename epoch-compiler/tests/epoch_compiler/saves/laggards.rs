//! A peer that is away while the others save and cut their journals.

use std::collections::BTreeSet;

use epoch_compiler::{Records, Warning, wire::Frame};

use super::*;

/// Member 3 is cut off. Each order of the sequencer is so large that a save holds only the last few.
fn without_a_member() -> Network {
    let config = Config { padding: 128 << 10, ..Config::default() };
    let mut net = Network::new(endless(genesis_with(&[1; 4], config)), 4);
    net.isolated = vec![3];
    net
}

fn size_of_save(process: &Process) -> usize {
    process.disk.get(&protocol_saves(process)[0]).unwrap().unwrap().len()
}

/// Brings member 3 back without the log, so that it can vote for a checkpoint only if it got every message and batch up to there.
fn assert_gets_everything(net: &mut Network) {
    net.heal();
    net.drop_frames(|sent| sent.to == 3 && matches!(sent.frame, Frame::Segment(_)));
    let log = net[0].log().into_iter().map(|segment| *segment.certificate.checkpoint());
    let certified: BTreeSet<_> = log.collect();
    net.run_until(|net| {
        let votes = net.sent.iter().filter(|sent| sent.from == 3).filter_map(Sent::vote);
        votes.collect::<BTreeSet<_>>() == certified
    });
    net.heal();
}

#[test]
fn a_peer_that_missed_many_cuts_gets_everything_and_then_its_backlog_is_removed() {
    let mut net = without_a_member();
    grow(&mut net, 0..40);
    let early = size_of_save(&net[0]);
    grow(&mut net, 40..90);
    assert!(size_of_save(&net[0]) < early * 5 / 4, "the save grows with the backlog");
    assert!(net[0].disk.table(Table::Journal).len() < 200);
    (0..3).for_each(|process| net.restart(process));
    assert_gets_everything(&mut net);

    net.run_until(|net| net[3].sequence() == 90);
    grow(&mut net, 90..150);
    assert_eq!(net[0].disk.table(Table::Outbox).len(), 0);
    assert!(net[0].disk.table(Table::JournalBatches).len() < 50);
    assert!(net.up().all(|process| process.warnings.is_empty()));
}

#[test]
fn batches_stay_for_a_peer_whose_missed_messages_are_all_in_the_save() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 4);
    net.isolated = vec![3];
    grow(&mut net, 0..20);
    net.restart(0);
    grow(&mut net, 20..30);
    assert!(net[0].disk.table(Table::Outbox).is_empty());
    assert_gets_everything(&mut net);
}

#[test]
fn a_restart_resends_only_what_was_unacknowledged_at_the_save() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 4);
    grow(&mut net, 0..50);
    net.sent.clear();
    net.restart(0);
    net.finalize(0, "afterwards");
    let numbers =
        net.sent.iter().filter(|sent| sent.from == 0).filter_map(|sent| match sent.frame {
            Frame::Message { number, .. } => Some(number),
            _ => None,
        });
    // The sequencer sends two messages for each transaction.
    assert!(numbers.min().unwrap() > 90);
}

#[test]
fn a_damaged_message_for_one_peer_does_not_stop_its_sender() {
    let mut net = without_a_member();
    grow(&mut net, 0..40);
    let (first, _) = net[0].disk.table(Table::Outbox).pop_first().unwrap();
    net[0].disk.damage(first);
    net.restart(0);
    net.finalize(0, "needs the sequencer");
    assert_eq!(net[0].warnings, [Warning::LostMessage(id(3))]);
}
