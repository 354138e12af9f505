//! Catching up from far behind, with many requests out at once. Speed is counted in round trips.

use std::{collections::BTreeSet, time::Duration};

use certify::Sequence;
use epoch_compiler::{Packet, Segment, Table, Warning, wire::Frame};
use log_core::Batch;

use crate::rig::*;

/// It is also Δ.
const ROUND_TRIP: Duration = Duration::from_millis(100);
const FOLLOWER: usize = 4;
const SEGMENTS: u64 = 96;
/// The log has 24 MiB, which takes 12 round trips at one answer each.
const SEGMENT_SIZE: usize = 256 << 10;

/// Four members with a long log, and a follower that is about to start with none of it.
fn with_a_log_of(segments: u64, size: usize) -> Network {
    let mut genesis = endless(genesis(&[1; 4]));
    genesis.params.delta = ROUND_TRIP;
    let mut net = Network::new(genesis, 5);
    net.delay = |from, to| if from.max(to) == FOLLOWER { ROUND_TRIP / 2 } else { DELAY };
    net.isolated = vec![FOLLOWER];
    for number in 1..=segments {
        net.submit(0, number.to_be_bytes().repeat(size / 8));
        net.run_until(|net| (0..4).all(|member| net[member].sequence() == number));
    }
    start_afresh(&mut net);
    net
}

fn start_afresh(net: &mut Network) {
    net[FOLLOWER].lose_data();
    // Packets that are on their way are lost, and budgets fill up.
    net.run_for(2 * ROUND_TRIP);
    net.sent.clear();
    net.heal();
    net.restart(FOLLOWER);
}

/// Runs until the follower has the whole log, and returns the round trips since its start. Nobody pushes it segments, and
/// every other frame is put to `rule`.
fn round_trips(net: &mut Network, mut rule: impl FnMut(&mut Sent) -> Fate + 'static) -> u32 {
    net.rule(move |sent| if sent.frame == Frame::Follow { Fate::Drop } else { rule(sent) });
    let start = net.now;
    net.run_until(|net| net[FOLLOWER].sequence() == net[0].sequence());
    assert_eq!(net[FOLLOWER].validator().head(), net[0].validator().head());
    (net.now - start).div_duration_f64(ROUND_TRIP).ceil() as u32
}

/// The sender and the number of each segment that the follower was sent.
fn served(net: &Network) -> Vec<(usize, u64)> {
    let served = net.sent.iter().filter_map(|sent| match &sent.frame {
        Frame::Segment(segment) if sent.to == FOLLOWER => Some((sent.from, segment.sequence().0)),
        _ => None,
    });
    served.collect()
}

fn is_range_request(sent: &Sent) -> bool {
    matches!(sent.frame, Frame::RequestRange { .. })
}

#[test]
fn a_follower_fetches_from_every_member_at_once_and_nearly_nothing_twice() {
    let mut net = with_a_log_of(3 * SEGMENTS, SEGMENT_SIZE);
    // Two round trips find the members and greet them. The window then doubles from 4 MiB, and covers 72 MiB in five.
    let round_trips = round_trips(&mut net, |_| Fate::Pass);
    assert!(round_trips <= 8, "{round_trips}");
    let served = served(&net);
    assert_eq!(served.iter().map(|(from, _)| *from).collect::<BTreeSet<_>>().len(), 4);
    assert!(served.len() as u64 <= 3 * SEGMENTS + 8, "{}", served.len());

    // It then follows again, and asks for no more ranges.
    net.heal();
    net.run_for(20 * ROUND_TRIP);
    assert!(net.sent.iter().rev().any(|sent| sent.frame == Frame::Follow));
    net.sent.clear();
    net.finalize(0, "later");
    assert!(!net.sent.iter().any(is_range_request));
}

#[test]
fn the_upstream_stops_pushing_while_ranges_come_and_starts_again_afterwards() {
    let mut net = with_a_log_of(300, 8);
    net.run_until(|net| net[FOLLOWER].sequence() == 300);
    let follows = net.sent.iter().map(|sent| &sent.frame);
    let follows: Vec<_> =
        follows.filter(|it| matches!(it, Frame::Follow | Frame::Unfollow)).collect();
    assert!(follows.contains(&&Frame::Unfollow) && follows.last() == Some(&&Frame::Follow));
    net.run_for(2 * ROUND_TRIP);
    net.submit(0, "later");
    net.run_for(ROUND_TRIP);
    assert_eq!(net[FOLLOWER].sequence(), 301);
}

#[test]
fn servers_of_the_first_release_are_asked_for_one_answer_at_a_time() {
    let mut net = with_a_log_of(SEGMENTS, SEGMENT_SIZE);
    let round_trips = round_trips(&mut net, |sent| match is_range_request(sent) {
        true => Fate::Drop,
        false => Fate::Pass,
    });
    assert!((12..=16).contains(&round_trips), "{round_trips}");
    assert_eq!(served(&net).len() as u64, SEGMENTS);
    let is_more_than_a_greeting =
        |sent: &Sent| matches!(sent.frame, Frame::RequestRange { count: 1.., .. });
    assert!(!net.sent.iter().any(is_more_than_a_greeting));
}

#[test]
fn a_source_that_is_silent_or_lies_or_declines_costs_a_few_round_trips() {
    let tricks: [fn(&mut Frame) -> Fate; 4] = [
        |_| Fate::Drop,
        |frame| {
            let Frame::Segment(Segment { batches, .. }) = frame else { unreachable!() };
            batches[0] = batch("not what was certified");
            Fate::Pass
        },
        |frame| {
            let Frame::Segment(segment) = frame else { unreachable!() };
            *frame = Frame::Declined(segment.sequence());
            Fate::Pass
        },
        // Only the first segment of each range comes.
        |frame| match frame {
            Frame::Segment(segment) if segment.sequence().0 % 4 == 1 => Fate::Pass,
            _ => Fate::Drop,
        },
    ];
    let mut net = with_a_log_of(SEGMENTS, SEGMENT_SIZE);
    for (number, trick) in tricks.into_iter().enumerate() {
        start_afresh(&mut net);
        let round_trips = round_trips(&mut net, move |sent| match sent.frame {
            Frame::Segment(_) if sent.from == 1 => trick(&mut sent.frame),
            _ => Fate::Pass,
        });
        assert!(served(&net).iter().any(|(from, _)| *from == 1));
        assert!(round_trips <= 11, "trick {number} made it {round_trips}");
    }
}

#[test]
fn when_every_range_fails_plain_requests_bring_the_log() {
    let mut net = with_a_log_of(SEGMENTS, SEGMENT_SIZE);
    // The first ranges come, so that reading ahead stands in for the plain request before it fails.
    let round_trips = round_trips(&mut net, |sent| match sent.frame {
        Frame::RequestRange { first, .. } if first > Sequence(24) => Fate::Drop,
        _ => Fate::Pass,
    });
    // That is one round of 5Δ more than against the first release.
    assert!(round_trips <= 16 + 5, "{round_trips}");
}

#[test]
fn answers_that_are_far_larger_than_expected_take_bounded_memory() {
    let mut net = with_a_log_of(SEGMENTS, SEGMENT_SIZE);
    // Short entries take far more memory than they do in a packet.
    let filler = Batch::of_transactions(0, vec![[0; 32]; 15_000]).unwrap();
    let log = net[0].log();
    // The first 16 segments come, and widen the window. The next never does, so the junk after it cannot be checked.
    net.drop_frames(|sent| match &sent.frame {
        Frame::Segment(segment) => segment.sequence() > Sequence(16),
        other => *other == Frame::Follow,
    });
    let mut peak = 0;
    for _ in 0..7 {
        net.run_for(ROUND_TRIP / 2);
        for Sent { to, frame, .. } in std::mem::take(&mut net.sent) {
            let Frame::RequestRange { first: Sequence(first @ 18..), .. } = frame else { continue };
            let junk = log[first as usize - 1..].iter().take(3).map(|segment| {
                Frame::Segment(Segment { batches: vec![filler.clone(); 4], ..segment.clone() })
            });
            let bytes = net.header(SEGMENTS).with(&junk.collect::<Vec<_>>());
            net.exchange(FOLLOWER, vec![Packet { from: id(to), to: id(FOLLOWER), bytes }]);
            peak = peak.max(net[FOLLOWER].validator().buffered());
        }
    }
    assert!((48 << 20..=64 << 20).contains(&peak), "{peak}");
    net.heal();
    net.run_until(|net| net[FOLLOWER].sequence() == SEGMENTS);
}

#[test]
fn a_damaged_store_neither_stops_its_server_nor_holds_the_follower_up() {
    type Damage = fn(&mut Vec<u8>);
    let damages: [(Table, Damage); 4] = [
        (Table::LogBatches, |batch| batch[100] ^= 1),
        (Table::LogBatches, |batch| batch.truncate(100)),
        (Table::LogBatches, Vec::clear),
        (Table::Segments, |record| record[2] ^= 1),
    ];
    let mut net = with_a_log_of(SEGMENTS, SEGMENT_SIZE);
    for (number, (table, damage)) in damages.into_iter().enumerate() {
        start_afresh(&mut net);
        let intact = net[1].disk.table(table);
        let mut records = intact.clone();
        for (_, value) in records.iter_mut().filter(|(key, _)| key.number < SEGMENTS - 8) {
            let mut bytes = value.to_vec();
            damage(&mut bytes);
            *value = bytes.into();
        }
        net[1].disk.restore(table, &records);
        let round_trips = round_trips(&mut net, |_| Fate::Pass);
        assert!(round_trips <= 11, "damage {number} made it {round_trips}");
        assert!(net[1].is_up());
        // The server notices only what takes no hashing.
        let has_warned = net[1].warnings.iter().any(|it| matches!(it, Warning::CannotServe(_)));
        assert!(has_warned || number < 2);
        net[1].warnings.clear();
        net[1].disk.restore(table, &intact);
    }
}

#[test]
fn a_range_is_served_exactly_or_declined_and_within_the_budget() {
    let mut net = with_a_log_of(SEGMENTS, SEGMENT_SIZE);
    let log = net[0].log();
    let mut ask = |ranges: &[(u64, u64)]| -> Vec<Frame> {
        let range = |&(first, count)| Frame::RequestRange { first: Sequence(first), count };
        let bytes = net.header(0).with(&ranges.iter().map(range).collect::<Vec<_>>());
        let packets = net.exchange(0, vec![Packet { from: id(STRANGER), to: id(0), bytes }]);
        let frames =
            packets.iter().filter(|it| it.to == id(STRANGER)).flat_map(|it| it.read().unwrap().1);
        frames.filter(|it| matches!(it, Frame::Segment(_) | Frame::Declined(_))).collect()
    };
    let segments = |from: usize, to: usize| log[from - 1..to].iter().cloned().map(Frame::Segment);
    assert!(segments(3, 4).eq(ask(&[(3, 2)])));
    assert!(segments(95, 96).eq(ask(&[(95, u64::MAX)])));
    assert!(segments(1, 8).eq(ask(&[(1, u64::MAX)])));
    for (first, count) in [(0, 0), (0, 5), (5, 0), (97, 1), (u64::MAX, u64::MAX)] {
        assert_eq!(ask(&[(first, count)]), [Frame::Declined(Sequence(first))]);
    }
    // A guest's budget holds 16 MiB, of which it has had three.
    let flood = ask(&[(1, 8); 1000]);
    let sent = flood.iter().filter(|frame| matches!(frame, Frame::Segment(_))).count();
    assert!((48..=53).contains(&sent) && flood.len() > 1000, "{sent}");
}

#[test]
fn a_member_that_pretends_to_be_far_ahead_does_not_end_a_followers_subscription() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 5);
    net.finalize(0, "first");
    let upstream = net.sent.iter().rfind(|sent| sent.frame == Frame::Follow).unwrap().to;
    let liar = if upstream == 3 { 2 } else { 3 };
    net[liar].stop();
    let lie = |net: &mut Network, frames: &[Frame]| {
        let bytes = net.header(1000).with(frames);
        net.schedule(net.now, Packet { from: id(liar), to: id(FOLLOWER), bytes });
        net.run_for(Duration::ZERO);
    };
    lie(&mut net, &[]);
    lie(&mut net, &[Frame::Declined(Sequence(0))]);
    assert!(net.sent.iter().any(|it| matches!(it.frame, Frame::RequestRange { count: 1.., .. })));
    for number in 2..10 {
        net.submit(0, format!("transaction {number}"));
        net.run_until(|net| net[0].sequence() == number);
        // It overtakes the upstream once, and then brings each segment late.
        if number > 2 {
            net.run_for(2 * DELTA);
            assert_eq!(net[FOLLOWER].sequence(), number);
        }
        let segment = net[0].log().pop().unwrap();
        lie(&mut net, &[Frame::Segment(segment)]);
    }
}
