//! True proofs with a witness that they do not need. The rig fails any test in which a packet is too large.

use certify::{Epoch, Evidence};
use epoch_compiler::wire::{self, Frame};
use epoch_compiler::{Packet, Table};
use log_core::Batch;

use super::plot::*;
use crate::archive::archive;
use crate::join::snapshot;
use crate::rig::*;

const WITH_FOLLOWER: [usize; 5] = [0, 1, 2, 3, FOLLOWER];
/// Far more than any proof or ruling of the usual cast needs.
const SMALL: usize = 8 << 10;

#[track_caller]
fn assert_nothing_large_is_kept(net: &Network, process: usize) {
    for table in [Table::Cases, Table::Rulings, Table::Evidence] {
        assert!(net[process].disk.table(table).values().all(|record| record.len() < SMALL));
    }
    assert!(snapshot(net, process).iter().all(|piece| piece.len() < SMALL));
}

#[test]
fn a_padded_testimony_counts_for_nobody_and_the_ruling_reaches_everyone() {
    for opens_the_case in [false, true] {
        let mut net = start(eaac(&STAKES), FOLLOWER + 1);
        let epoch = close(&mut net);
        let (now, usual) = (net.now, fork(&net, &epoch));
        let proof = if opens_the_case { usual.clone() } else { wider_fork(&net, &epoch) };
        let value = testimony(&epoch, &padded(proof, Packet::MAX_SIZE - 400), true, &[ACCOMPLICE]);
        if !opens_the_case {
            release(&mut net, now, &CORRECT, &usual);
        }
        testify(&mut net, now + DELTA, &[0, 1], value);
        assert_ending(&mut net, &WITH_FOLLOWER, &[1], &GUILTY);
        assert_nothing_large_is_kept(&net, 0);
    }
}

#[test]
fn a_ruling_that_is_padded_on_its_way_is_stripped() {
    let mut net = start(eaac(&STAKES), FOLLOWER + 1);
    let epoch = close(&mut net);
    net.isolated = vec![FOLLOWER];
    let proof = fork(&net, &epoch);
    recover(&mut net, &proof);
    let mut ruling = net[0].recoveries().remove(0);
    ruling.verdict.proofs = vec![padded(proof, Packet::MAX_SIZE - 1000)];
    let now = net.now;
    tell(&mut net, now, &[FOLLOWER], Frame::Ruling(Box::new(ruling)));
    net.run_until(|net| net[FOLLOWER].recoveries().len() == 1);
    assert_nothing_large_is_kept(&net, FOLLOWER);
}

/// The first release lets it into the log, so this one must too.
#[test]
fn padded_evidence_passes_the_filter_and_is_kept_stripped() {
    let mut net = Network::new(eaac(&STAKES), STAKES.len());
    let proof = fork(&net, &current(&net));
    let evidence = Evidence::Fork(Box::new(padded(proof.clone(), Batch::MAX_PAYLOAD - 8)));
    let batch = wire::evidence(evidence);
    net.inject(ACCOMPLICE, 0, &[Frame::Batch(batch.clone())]);
    net.run_to_epoch(2);
    assert!(net[1].log().iter().any(|segment| segment.batches.contains(&batch)));
    assert_eq!(slashed(&net, 1), GUILTY);
    let kept: Vec<_> = archive(&net[1]).evidence(Epoch(1)).unwrap().map(Result::unwrap).collect();
    assert_eq!(kept, [Evidence::Fork(Box::new(proof))]);
}
