//! What the links carry: the most, the least, and after a loss.

use std::collections::BTreeSet;

use epoch_compiler::wire::{Envelope, Frame};
use epoch_compiler::{Packet, Refusal, Segment, Table};
use log_core::Batch;

use crate::rig::*;

#[test]
fn the_largest_batches_and_message_pass_link_journal_store_and_sync() {
    const COUNT: usize = Packet::MAX_SIZE / Batch::MAX_SIZE + 1;
    // The rest of the order is its tag, a count, a byte for each batch and the padding's length.
    let padding = Envelope::MAX_BODY - (2 + COUNT + 4);
    let config = Config { gathering: 2 * DELTA, padding, ..Config::default() };
    let mut net = Network::new(endless(genesis_with(&[1; 3], config)), 4);
    net[3].stop();
    let too_large = vec![0; Batch::MAX_PAYLOAD + 1];
    assert_eq!(net[0].validator_mut().submit(&too_large), Err(Refusal::TooLarge));

    // 2 must fetch what the order names, all from the sequencer.
    net.drop_frames(|sent| match sent.frame {
        Frame::Batch(_) => sent.to == 2,
        Frame::Offer(_) => true,
        _ => false,
    });
    (0..COUNT).for_each(|number| net.submit(number % 3, vec![number as u8; Batch::MAX_PAYLOAD]));
    net.run_until(|net| net.up().all(|process| process.validator().head().len == COUNT as u64));
    assert!(net.sent.iter().any(|sent| matches!(sent.frame, Frame::Fetched(_))));
    assert!(net.sent.iter().any(|sent| {
        matches!(&sent.frame, Frame::Message { envelope, .. }
            if (envelope.body.len(), envelope.batches.len()) == (Envelope::MAX_BODY, COUNT))
    }));

    net.restart(2);
    net.restart(3);
    net.run_until(|net| net[3].validator().head() == net[0].validator().head());
    assert!(net[2].is_validating() && net.up().all(|process| process.warnings.is_empty()));
    let size = |segment: &Segment| segment.batches.iter().map(Batch::size).sum::<usize>();
    let sizes: Vec<_> = net[3].log().iter().map(size).collect();
    assert_eq!(sizes, [Segment::MAX_SIZE, Segment::MAX_SIZE, 3 * Batch::MAX_SIZE]);
    assert!(net.packet_sizes.iter().all(|size| *size <= Packet::MAX_SIZE));
}

#[test]
fn a_peer_that_was_away_while_the_outbox_spilled_gets_every_message() {
    const ORDERS: u64 = 24;
    let config = Config { padding: 256 << 10, ..Config::default() };
    let mut net = Network::new(endless(genesis_with(&[1; 4], config)), 4);
    net.isolated = vec![3];
    (0..ORDERS).for_each(|number| net.finalize(0, number.to_string()));
    assert!(!net[0].disk.table(Table::Outbox).is_empty());
    assert!(net[0].validator().buffered() < ORDERS as usize * config.padding * 3 / 4);

    // Without sync, it can vote for a checkpoint only if it got every message up to there.
    net.heal();
    net.drop_frames(|sent| matches!(sent.frame, Frame::Segment(_)));
    let votes = |net: &Network| -> BTreeSet<_> {
        net.sent.iter().filter(|sent| sent.from == 3).filter_map(Sent::vote).collect()
    };
    net.run_until(|net| votes(net).len() == ORDERS as usize);
    let certified = net[0].log().into_iter().map(|segment| *segment.certificate.checkpoint());
    assert_eq!(votes(&net), certified.collect());
}

#[test]
fn an_idle_chain_sends_only_a_slow_heartbeat() {
    let mut net = Network::new(endless(genesis(&[1; 4])), 5);
    net.finalize(4, "then silence");
    net.run_for(EPOCH);
    net.sent.clear();
    net.packet_sizes.clear();
    let journal = net[0].disk.table(Table::Journal);

    let (beats, period) = (100, 16 * DELTA);
    net.run_for(beats * period);
    assert!(net.sent.iter().all(|sent| sent.frame == Frame::Probe));
    assert_eq!(net.sent.iter().map(|sent| sent.from).collect::<BTreeSet<_>>().len(), 5);
    // A probe and its answer, for each process and beat.
    let packets = net.packet_sizes.len();
    assert!(packets <= 2 * 5 * beats as usize, "{packets} packets");
    assert_eq!(net[0].disk.table(Table::Journal), journal);
}
