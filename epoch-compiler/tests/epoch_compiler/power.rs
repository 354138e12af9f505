//! Crashes at awkward moments. Where there are three members a quorum is all of them, so the chain moves
//! only if the one that crashed takes part again.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use certify::SignatureCache;
use epoch_compiler::wire::{Frame, finish};
use epoch_compiler::{EpochLength, Table, Warning};
use log_core::Digest;

use crate::rig::*;

#[test]
fn a_validator_that_restarts_before_its_finish_is_ordered_issues_it_again() {
    let mut net = Network::new(genesis(&[1; 3]), 3);
    let own = Frame::Batch(finish(&net.genesis.first_epoch().unwrap(), &identity(1)));
    let issued = |net: &Network| net.sent.iter().any(|sent| sent.from == 1 && sent.frame == own);
    net.drop_frames(|s| s.from == 1 && matches!(s.frame, Frame::Batch(_) | Frame::Offer(_)));
    net.run_until(issued);
    net.run_for(10 * DELTA);
    assert_eq!((net[0].epoch(), net[0].validator().head().len), (1, 2));

    net[1].disk.cut_power(Loss::Everything);
    net.restart(1);
    net.heal();
    net.sent.clear();
    net.run_for(5 * DELTA);
    assert!(issued(&net));
    assert!(net.up().all(|process| process.epoch() == 2));
}

#[test]
fn a_crash_between_the_closing_certificate_and_the_next_epoch_starts_that_epoch() {
    let mut net = Network::new(genesis(&[1; 3]), 3);
    net[1].disk.fail_at(|write| write.is_put_in(Table::Epochs));
    net.run_until(|net| !net[1].is_up());
    net[1].disk.cut_power(Loss::Nothing);
    assert_eq!(net[1].entered.len(), 1);
    assert!(net[1].disk.table(Table::Epochs).keys().all(|key| key.number < 2));

    net.isolated = vec![1];
    net.restart(1);
    net.run_for(DELTA);
    let (_, start) = net[1].entered.last().unwrap();
    assert_eq!((start.epoch.number().0, start.validating), (2, true));
    net.heal();
    net.finalize(1, "afterwards");
    assert_eq!(net[1].epochs_of("afterwards"), [2]);
}

#[test]
fn two_power_cuts_in_a_row_at_the_start_of_an_epoch_are_not_taken_for_damage() {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    for cuts in 1..=2 {
        // Each comes between a journal record and the signer's record of it.
        net[3].disk.fail_at(|write| write.is_put_in(Table::Signer));
        net.submit(3, format!("before cut {cuts}"));
        net.run_until(|net| !net[3].is_up());
        net[3].disk.cut_power(Loss::Nothing);
        net.restart(3);
    }
    assert!(!net[3].disk.table(Table::Journal).is_empty());
    assert!(!net.sent.iter().any(|sent| sent.from == 3));

    net.run_for(DELTA);
    assert_eq!(net[3].warnings, []);
    net[2].stop();
    net.finalize(0, "needs its vote");
}

/// The runs of a sweep check mostly the same signatures.
#[derive(Default)]
struct Checked(Mutex<BTreeSet<Digest>>);

impl SignatureCache for Checked {
    fn recall(&self, fingerprint: &Digest) -> bool {
        self.0.lock().unwrap().contains(fingerprint)
    }

    fn remember(&self, fingerprint: Digest) {
        self.0.lock().unwrap().insert(fingerprint);
    }
}

/// Runs through the epoch change at which 3 replaces 2, and cuts the victim's power at its write with
/// this number. Returns false if it makes fewer. The network's audit looks for double votes, reused
/// stream numbers and forgotten acknowledgements.
fn survives(victim: usize, number: usize, loss: Loss, checked: &Arc<Checked>) -> bool {
    let mut genesis = genesis(&[1; 3]);
    genesis.params.epoch_length = EpochLength::Exactly(8 * DELTA);
    let processes = [0, 1, 2, 3].map(|who| {
        let mut options = options(&[who]);
        options.signature_cache = Some(checked.clone());
        options
    });
    let mut net = Network::of(genesis, processes);
    // Until it is relayed, the victim's first transaction is nowhere but on the victim's disk.
    let push = Frame::Batch(batch("round 0"));
    net.drop_frames(move |sent| sent.frame == push);
    let mut writes = 0..;
    net[victim].disk.fail_at(move |_| writes.next() == Some(number));
    net.submit(1, restake(&net.genesis, &[2], &[3]));

    let mut crashed = false;
    for round in 0..14 {
        if round % 4 == 0 {
            net.submit(victim, format!("round {round}"));
        }
        net.run_for(DELTA);
        if !net[victim].is_up() {
            crashed = true;
            net[victim].disk.cut_power(loss);
            net.restart(victim);
            // New input, so that a process that forgot what it said would say something else.
            net.submit(victim, "after the crash");
        }
    }
    let case = format!("write {number}, {loss:?} lost");
    if !crashed {
        assert_eq!(members(net[victim].validator().epoch()), [0, 1, 3], "the run is too short");
        assert_eq!(net[victim].epochs_of("round 12"), [2], "the run is too short");
        return false;
    }

    net.run_to_epoch(3);
    net.finalize(victim, "at the end");
    net.run_until(|net| net[victim].validator().pending() == 0);
    for entry in net[victim].accepted.iter().flat_map(|batch| batch.entries()) {
        assert_eq!(net[victim].count(entry.payload), 1, "{case}");
    }
    for warning in net.up().flat_map(|process| &process.warnings) {
        let torn = loss == Loss::TornTail && *warning == Warning::UnreadableBatch;
        assert!(torn || matches!(warning, Warning::ShortEpochs { .. }), "{case}: {warning}");
    }
    true
}

fn sweep(victim: usize) {
    let checked = Arc::default();
    for loss in [Loss::Nothing, Loss::TornTail, Loss::Everything] {
        let run = |number: &usize| {
            println!("cutting the power at write {number}, with {loss:?} lost");
            survives(victim, *number, loss, &checked)
        };
        let crashes = (0..).take_while(run).count();
        assert!(crashes > 40, "only {crashes} writes");
    }
}

#[test]
fn the_sequencer_survives_a_power_cut_at_every_write_across_an_epoch_change() {
    sweep(0);
}

#[test]
fn a_departing_member_survives_a_power_cut_at_every_write_across_an_epoch_change() {
    sweep(2);
}

#[test]
fn a_joining_member_survives_a_power_cut_at_every_write_across_an_epoch_change() {
    sweep(3);
}
