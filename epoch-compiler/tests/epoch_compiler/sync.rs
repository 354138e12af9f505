//! Catching up with the certified log.

use certify::{CertifiedLog, Sequence};
use epoch_compiler::{Packet, Table, Warning, wire::Frame};
use log_core::Batch;

use crate::rig::*;

/// Four members and a follower, of which `absent` was down from epoch 1 to epoch 51.
fn fifty_epochs_without(absent: usize) -> Network {
    let mut net = Network::new(genesis(&[1; 4]), 5);
    net.finalize(0, "seen by all");
    net[absent].stop();
    for epoch in 2..=51 {
        net.finalize(1, format!("before epoch {epoch}"));
        net.run_to_epoch(epoch);
    }
    net.restart(absent);
    assert_eq!(net[absent].epoch(), 1);
    net.run_for(EPOCH / 4);
    assert_eq!(net[absent].epoch(), 51);
    assert_eq!(net[absent].validator().head(), net[0].validator().head());
    assert_eq!(net[absent].validator().state(), net[0].validator().state());
    net
}

#[test]
fn a_non_validator_fifty_epochs_behind_catches_up_and_follows() {
    let mut net = fifty_epochs_without(4);
    net.finalize(4, "from the follower");
    assert!(!net.sent.iter().any(|sent| sent.from == 4 && sent.vote().is_some()));

    // What it stored convinces someone who has only the genesis.
    let (mut log, follower) = (CertifiedLog::new(net.genesis.first_epoch().unwrap()), &net[4]);
    for segment in follower.log() {
        let stored = follower.validator().finalized(segment.sequence(), &follower.disk);
        let succession = stored.unwrap().unwrap().succession;
        log.extend(segment.ids(), &segment.certificate, succession.as_ref()).unwrap();
    }
    assert_eq!(log.head(), net[0].validator().head());
}

#[test]
fn a_validator_fifty_epochs_behind_catches_up_and_votes() {
    let mut net = fifty_epochs_without(3);
    net[2].stop();
    net.finalize(0, "needs its vote");
    let last = net[0].log().pop().unwrap().certificate;
    assert_eq!(last.checkpoint().epoch.0, 51);
    assert!(last.signatures().any(|(member, _)| member.0 == 3));
    assert_eq!(net[3].warnings, []);
}

const BACKLOG: u64 = 40;

/// Follower 4 is isolated and has none of the log.
fn with_a_backlog() -> Network {
    let mut net = Network::new(endless(genesis(&[1; 4])), 5);
    net.isolated = vec![4];
    (0..BACKLOG).for_each(|number| net.finalize(0, number.to_string()));
    net
}

fn claim(net: &mut Network, from: usize, sequence: u64, frames: &[Frame]) {
    let bytes = net.header(sequence).with(frames);
    net.inject_packet(Packet { from: id(from), to: id(4), bytes });
}

fn was_asked(net: &Network, peer: usize) -> bool {
    net.sent.iter().any(|s| (s.from, s.to) == (4, peer) && matches!(s.frame, Frame::Request(_)))
}

#[test]
fn sync_moves_on_from_peers_that_claim_a_height_they_cannot_serve() {
    let mut net = with_a_backlog();
    (5..=STRANGER).for_each(|liar| claim(&mut net, liar, u64::MAX, &[]));
    net.run_until(|net| was_asked(net, 5));
    net.heal();
    net.run_for(50 * DELTA);
    assert_eq!(net[4].sequence(), BACKLOG);

    // The claims still stand, and do not keep it from following.
    net.submit(0, "later");
    net.run_for(30 * DELTA);
    assert_eq!(net[4].count("later"), 1);
}

#[test]
fn sync_moves_on_from_a_peer_that_serves_slowly() {
    let mut net = with_a_backlog();
    let log = net[0].log();
    claim(&mut net, 5, BACKLOG, &[]);
    net.run_until(|net| was_asked(net, 5));
    // One segment at a time, each soon enough to look like an answer.
    let mut served = 0;
    while net[4].sequence() < BACKLOG {
        let next = log[net[4].sequence() as usize].clone();
        claim(&mut net, 5, BACKLOG, &[Frame::Segment(next)]);
        net.run_for(3 * DELTA);
        served += 1;
        if served == 2 {
            assert_eq!(net[4].sequence(), 2);
            net.heal();
        }
    }
    assert!(served < BACKLOG / 3, "it waited for {served} segments of the slow peer");
    assert!((0..4).any(|member| was_asked(&net, member)));
}

#[test]
fn a_segment_padded_with_empty_batches_is_refused() {
    let mut net = with_a_backlog();
    let sound = net[0].log().remove(0);
    let mut padded = sound.clone();
    padded.batches.extend(vec![Batch::default(); 1000]);
    for (segment, reached) in [(padded, 0), (sound, 1)] {
        claim(&mut net, 5, BACKLOG, &[Frame::Segment(segment)]);
        net.run_for(DELTA);
        assert_eq!(net[4].sequence(), reached);
    }
}

#[test]
fn a_request_for_a_damaged_old_segment_gives_a_warning_and_does_not_stop_the_process() {
    for table in [Table::Segments, Table::LogBatches] {
        let mut net = with_a_backlog();
        let key = net[0].disk.table(table).into_keys().find(|key| key.number == 2).unwrap();
        net[0].disk.damage(key);
        net.inject(STRANGER, 0, &[Frame::Request(Sequence(1))]);
        net.run_for(DELTA);
        assert_eq!(net[0].warnings, [Warning::CannotServe(key)]);
        let served = net.sent.iter().filter_map(|sent| match &sent.frame {
            Frame::Segment(segment) if sent.to == STRANGER => Some(segment.sequence()),
            _ => None,
        });
        assert_eq!(served.collect::<Vec<_>>(), [Sequence(1)]);

        // It is the sequencer, so nothing is final without it.
        net.finalize(1, "still running");
        net.heal();
        net.run_until(|net| net[4].sequence() > BACKLOG);
    }
}
