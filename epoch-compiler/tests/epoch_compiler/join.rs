//! Starting from a snapshot.

use std::{num::NonZeroU64, ops::ControlFlow, time::Duration};

use certify::Epoch;
use epoch_compiler::ledger::Ledger;
use epoch_compiler::{Genesis, Join, JoinError, MemoryStore, Refusal, Store, wire::Frame};
use log_core::Batch;

use crate::archive::{archive, fill, light_client};
use crate::rig::*;

pub fn snapshot(net: &Network, process: usize) -> Vec<Vec<u8>> {
    let mut pieces = Vec::new();
    let send = |piece| {
        pieces.push(piece);
        ControlFlow::Continue(())
    };
    archive(&net[process]).snapshot(&net.genesis, send).unwrap();
    pieces
}

/// `None` if the pieces end too early.
fn join(
    genesis: &Genesis<Ledger>,
    pieces: &[Vec<u8>],
    store: &mut dyn Store,
) -> Result<Option<Epoch>, JoinError> {
    let mut join = Join::begin(genesis, store)?.expect("the store counts as empty");
    for piece in pieces {
        match join.take(piece, Duration::ZERO, store)? {
            ControlFlow::Continue(next) => join = next,
            ControlFlow::Break(epoch) => return Ok(Some(epoch)),
        }
    }
    Ok(None)
}

/// Gives `process` an empty disk, and starts it from these pieces.
pub fn rejoin(net: &mut Network, process: usize, pieces: &[Vec<u8>]) -> Option<Epoch> {
    net[process].disk = Default::default();
    let epoch = join(&net.genesis.clone(), pieces, &mut net[process].disk).unwrap();
    net.restart(process);
    epoch
}

/// Three validators in their fifth epoch, and a fourth process that is down.
fn running(window: u64, eaac: Option<Duration>) -> Network {
    let mut genesis = genesis(&[1; 3]);
    (genesis.params.window, genesis.params.eaac) = (NonZeroU64::new(window).unwrap(), eaac);
    let mut net = Network::new(genesis, 4);
    net[3].stop();
    fill(&mut net, 5);
    net
}

#[test]
fn a_newcomer_skips_the_log_and_filters_as_the_others_do() {
    for window in [1, 3, 5, 12, 1000] {
        let mut net = running(window, None);
        let pieces = snapshot(&net, 0);
        assert_eq!(rejoin(&mut net, 3, &pieces), Some(Epoch(5)));
        assert_eq!(net[3].validator().head(), net[0].validator().head());
        assert_eq!(snapshot(&net, 3), pieces, "it can serve the next newcomer");
        let known = matches!(net[3].validator_mut().submit(b"4 last"), Err(Refusal::Final(_)));
        assert_eq!(known, window > 3);

        // It takes the place of one of three members, so nothing is final without its vote.
        net.submit(0, restake(&net.genesis, &[2], &[3]));
        net.run_to_epoch(6);
        let before = net[0].validator().head().len;
        let repeats = (0..=before)
            .rev()
            .map(|anchor| Batch::of_transactions(anchor, ["4 last", &format!("at {anchor}")]));
        net.inject(1, 0, &repeats.map(|batch| Frame::Batch(batch.unwrap())).collect::<Vec<_>>());
        net.run_to_epoch(7);
        net.restart(3);
        net.run_to_epoch(8);
        assert_eq!(members(net[0].validator().epoch()), [0, 1, 3]);
        assert_eq!(
            (net[3].warnings.as_slice(), light_client(&net, 3).epoch().number()),
            (&[][..], Epoch(8))
        );
    }
}

#[test]
fn under_eaac_the_snapshot_is_one_that_no_recovery_goes_back_past() {
    let mut net = running(5, Some(DELTA * 10));
    let pieces = snapshot(&net, 0);
    // After three closings comes the one that shows this.
    let unshown = [&pieces[..3], &pieces[4..]].concat();
    assert!(matches!(
        join(&net.genesis, &unshown, &mut MemoryStore::default()),
        Err(JoinError::Invalid(_))
    ));
    assert_eq!(rejoin(&mut net, 3, &pieces), Some(Epoch(4)));
    assert!(snapshot(&net, 3).is_empty(), "it has none yet, and sends nobody to the genesis");
    net.run_to_epoch(6);
}

#[test]
fn before_any_epoch_has_closed_a_newcomer_starts_from_the_genesis() {
    let mut net = Network::new(genesis(&[1; 3]), 4);
    net.finalize(0, "early");
    let pieces = snapshot(&net, 0);
    assert_eq!(rejoin(&mut net, 3, &pieces), Some(Epoch(1)));
    net.run_until(|net| net[3].count("early") == 1);
    assert!(Join::begin(&net.genesis.clone(), &mut net[3].disk).unwrap().is_none());
}

#[test]
fn a_join_that_was_cut_short_leaves_a_store_that_counts_as_empty() {
    let mut net = running(5, None);
    let pieces = snapshot(&net, 0);
    for cut in 0..pieces.len() {
        let store = &mut MemoryStore::default();
        assert_eq!(join(&net.genesis, &pieces[..cut], store).unwrap(), None);
        assert_eq!(join(&net.genesis, &pieces, store).unwrap(), Some(Epoch(5)));
    }
    assert_eq!(rejoin(&mut net, 3, &pieces[..pieces.len() - 1]), None);
    net.run_until(|net| net[3].count("1 last") == 1);
}

#[test]
fn no_changed_snapshot_gives_another_start() {
    let mut net = running(7, None);
    let pieces = snapshot(&net, 0);
    let refused = |pieces: &[Vec<u8>]| {
        !matches!(join(&net.genesis, pieces, &mut MemoryStore::default()), Ok(Some(_)))
    };
    assert!(join(&another_chain(&net.genesis), &pieces, &mut MemoryStore::default()).is_err());
    let mut passed = Vec::new();
    for place in 0..pieces.len() {
        assert!(
            refused(&[&pieces[..place], &pieces[place + 1..]].concat()),
            "without piece {place}"
        );
        let stride = if place + 2 < pieces.len() { 23 } else { 1 };
        for byte in (0..pieces[place].len()).step_by(stride) {
            let mut changed = pieces.clone();
            changed[place][byte] ^= 1;
            if !refused(&changed) {
                passed.push(changed);
            }
        }
    }
    // What is not checked lies before the window, and changes nothing.
    for changed in passed {
        rejoin(&mut net, 3, &changed);
        assert_eq!(snapshot(&net, 3).split_last().unwrap().1, pieces.split_last().unwrap().1);
        net.run_to_epoch(net[0].epoch() + 1);
    }
}

#[test]
fn a_sender_can_neither_pad_ids_nor_trickle_the_state() {
    let net = running(1, None);
    let pieces = snapshot(&net, 0);
    let [closings @ .., state, frontier, leaves] = pieces.as_slice() else {
        panic!("too few pieces")
    };
    let verdict = |rest: &[&Vec<u8>]| {
        let pieces: Vec<_> = closings.iter().chain(rest.iter().copied()).cloned().collect();
        join(&net.genesis, &pieces, &mut MemoryStore::default()).ok()
    };
    assert_eq!(verdict(&[state, frontier, leaves]), Some(Some(Epoch(5))));
    assert_eq!(verdict(&[state, state]), None);

    type Leaves = (u8, u8, log_core::Frontier, u64, Vec<u32>, Vec<u8>);
    let mut padded: Leaves = postcard::from_bytes(leaves).unwrap();
    padded.4.push(1000);
    assert_eq!(verdict(&[state, frontier, &postcard::to_stdvec(&padded).unwrap()]), None);
}
