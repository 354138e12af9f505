//! What a peer can make a process send, store and read. The tests play member 3 and the guests.

use std::time::Duration;

use certify::{Epoch, Sequence, ValidatorId};
use epoch_compiler::{Limits, Packet, Table, wire::Frame};
use log_core::Batch;
use stake::PermissionedId;

use crate::rig::*;

const TARGET: usize = 1;
const FAULTY: usize = 3;

/// Three of four members, each with this [`Limits::serving`]. They keep their journals, so that these show all that was written.
fn serving(rate: usize) -> Network {
    let processes = [0, 1, 2].map(|who| {
        let mut options = never_saving(who);
        options.limits.serving = rate;
        options
    });
    let mut net = Network::of(endless(genesis(&[1; 4])), processes);
    net.run_for(DELTA);
    net
}

/// What a budget allows in `time`, with the eighth of a second that it lends.
fn allowance(rate: usize, time: Duration) -> usize {
    rate * (time.as_millis() as usize + 125) / 1000
}

/// How many packets answer one packet of a thousand probes and requests.
fn answers_to_probes_and_requests(net: &mut Network) -> usize {
    let pair = [Frame::Probe, Frame::Request(Sequence(0))];
    let bytes = net.header(0).with(pair.iter().cycle().take(2000));
    let sent = net.exchange(TARGET, vec![Packet { from: id(STRANGER), to: id(TARGET), bytes }]);
    sent.iter().filter(|packet| packet.to == id(STRANGER)).count()
}

#[test]
fn a_packet_of_many_probes_and_requests_gets_few_answers_when_there_is_no_log() {
    let answers = answers_to_probes_and_requests(&mut serving(Limits::default().serving));
    assert!((1..=4).contains(&answers), "{answers} packets");
}

#[test]
fn a_packet_of_many_probes_and_requests_gets_few_answers_when_the_budget_runs_out() {
    let mut net = serving(64 << 10);
    net.finalize(0, vec![1; 4 << 10]);
    let answers = answers_to_probes_and_requests(&mut net);
    assert!((1..=4).contains(&answers), "{answers} packets");
}

#[test]
fn a_packet_of_many_probes_and_requests_gets_few_answers_when_there_is_a_log_to_serve() {
    let mut net = serving(Limits::default().serving);
    net.finalize(0, "short");
    let answers = answers_to_probes_and_requests(&mut net);
    assert!((1..=4).contains(&answers), "{answers} packets");
}

#[test]
fn one_step_holds_no_more_for_a_crowd_of_guests_than_for_one() {
    const RATE: usize = 1 << 20;
    const SEGMENT: usize = 40 << 10;
    let mut net = serving(RATE);
    (0..8).for_each(|number| net.finalize(0, vec![number; SEGMENT]));
    let bytes = net.header(0).with(&[Frame::Request(Sequence(1)), Frame::Follow]);
    let guests = (100..120).map(|guest| ValidatorId([guest; 32]));
    let packets = guests.map(|from| Packet { from, to: id(TARGET), bytes: bytes.clone() });
    let sent = net.exchange(TARGET, packets.collect());
    let held: usize = sent.iter().map(|packet| packet.bytes.capacity()).sum();
    let lent = allowance(RATE, Duration::ZERO);
    assert!(
        (lent..(lent + SEGMENT) * 9 / 8).contains(&held),
        "{held} bytes, where {lent} are lent"
    );
}

/// The faulty member's message with this `number`, which names `batches` and has `padding` bytes after
/// its end. The protocol ignores an order that is not the sequencer's.
fn message(number: u64, batches: &[Batch], padding: usize) -> Frame {
    let mut frame = order(1, number, batches).swap_remove(0);
    let Frame::Message { envelope, .. } = &mut frame else { unreachable!() };
    envelope.from = PermissionedId(FAULTY as u32);
    envelope.body = [&envelope.body[..], &vec![0; padding]].concat().into();
    frame
}

#[track_caller]
fn run_until_acknowledged(net: &mut Network, number: u64) {
    let ack = Frame::Ack(Epoch(1), number);
    net.run_until(|net| net.sent.iter().any(|sent| sent.to == FAULTY && sent.frame == ack));
}

/// Makes the target store `batch`, by naming it in the message with this `number`.
#[track_caller]
fn plant(net: &mut Network, number: u64, batch: &Batch) {
    let naming = message(number, std::slice::from_ref(batch), 0);
    net.inject(FAULTY, TARGET, &[naming, Frame::Fetched(batch.clone())]);
    run_until_acknowledged(net, number);
}

fn journal_size(net: &Network) -> usize {
    net[TARGET].disk.table(Table::Journal).values().map(|record| record.len()).sum()
}

#[test]
fn messages_that_name_a_stored_batch_over_and_over_are_journalled_within_the_budget() {
    const RATE: usize = 128 << 10;
    let mut net = serving(RATE);
    let stored = batch("stored");
    plant(&mut net, 1, &stored);
    let (before, named) = (journal_size(&net), vec![stored; 200]);
    let flood: Vec<_> = (2..=50).map(|number| message(number, &named, 0)).collect();
    let one = net.header(0).with(&flood[..1]).len();
    net.inject(FAULTY, TARGET, &flood);
    net.run_for(20 * DELTA);
    let (grown, most) = (journal_size(&net) - before, allowance(RATE, 20 * DELTA) + one);
    assert!((most / 2..=most).contains(&grown), "{grown} bytes, where {most} are allowed");

    // The other members do not wait behind it, and it is only slowed down.
    let start = net.now;
    net.finalize(0, "meanwhile");
    assert!(net.now - start < 5 * DELTA);
    run_until_acknowledged(&mut net, 50);
}

#[test]
fn messages_that_name_more_stored_batches_than_memory_holds_are_read_within_the_budget() {
    const RATE: usize = 8 << 20;
    const SIZE: usize = 1_000_000;
    let mut net = serving(RATE);
    // Just over the 32 MiB that stay in memory, so that naming them in turn misses every time.
    let stored: Vec<_> = (0..35).map(|number| batch(vec![number; SIZE])).collect();
    for (number, batch) in (1..).zip(&stored) {
        plant(&mut net, number, batch);
        net.run_for(13 * DELTA);
    }
    let flood = (36..).zip(stored.chunks(1)).map(|(number, named)| message(number, named, 0));
    net[TARGET].disk.bytes_read.set(0);
    net.inject(FAULTY, TARGET, &flood.collect::<Vec<_>>());
    net.run_for(50 * DELTA);
    let (read, most) = (net[TARGET].disk.bytes_read.get(), allowance(RATE, 50 * DELTA) + SIZE);
    assert!((most / 2..=most).contains(&read), "{read} bytes, where {most} are allowed");
}

#[test]
fn a_message_with_trailing_bytes_is_not_journalled() {
    let mut net = serving(Limits::default().serving);
    for (number, padding) in (1..).zip([64 << 10, 1, 0]) {
        let before = journal_size(&net);
        net.inject(FAULTY, TARGET, &[message(number, &[], padding)]);
        run_until_acknowledged(&mut net, number);
        assert_eq!(journal_size(&net) > before, padding == 0, "with {padding} trailing bytes");
    }
}

#[test]
fn guests_together_are_served_no_more_than_their_shared_budget() {
    const RATE: usize = 64 << 10;
    const SIZE: usize = 4 << 10;
    let mut net = serving(RATE);
    net.finalize(0, vec![1; SIZE]);
    let bytes = net.header(0).with(&[Frame::Request(Sequence(1))]);
    // The member asks last, when the guests have had all there is for them.
    let peers = (0..64).map(|guest| ValidatorId([guest; 32])).chain([id(FAULTY)]);
    let requests: Vec<_> =
        peers.map(|from| Packet { from, to: id(TARGET), bytes: bytes.clone() }).collect();
    let (mut to_guests, mut to_member) = (0, 0);
    for _ in 0..100 {
        net.now += DELTA;
        for packet in net.exchange(TARGET, requests.clone()) {
            let segments = packet.read().unwrap().1.filter(|f| matches!(f, Frame::Segment(_)));
            let served = if packet.to == id(FAULTY) { &mut to_member } else { &mut to_guests };
            *served += segments.count() * SIZE;
        }
    }
    for (served, shares) in [(to_guests, 8), (to_member, 1)] {
        let most = allowance(shares * RATE, 100 * DELTA) + SIZE;
        assert!(
            (most * 3 / 4..=most).contains(&served),
            "{served} bytes, where {most} are allowed"
        );
    }
}
