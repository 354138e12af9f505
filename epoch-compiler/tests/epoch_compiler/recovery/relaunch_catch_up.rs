//! A process that has only been told of relaunches catches up: from peers that prune or lie, and across power cuts.

use std::{num::NonZeroU64, time::Duration};

use certify::{Epoch, Relaunch, Sequence};
use epoch_compiler::{Packet, Table, wire::Frame};
use log_core::{Batch, ConsistencyProof, Digest};

use super::plot::{self, FOLLOWER, STAKES};
use crate::archive::archive;
use crate::join::snapshot;
use crate::relaunch::{relaunch_all, terms};
use crate::rig::*;

/// Gives a stopped process these relaunches, and starts it.
fn tell(net: &mut Network, who: usize, relaunches: &[Relaunch]) {
    net[who].options.relaunches = relaunches.to_vec();
    net.restart(who);
}

/// Makes an empty checkpoint, from a transaction that the filter drops.
#[track_caller]
fn finalize_nothing(net: &mut Network, number: u8) {
    let (sequence, head) = (net[0].sequence(), net[0].validator().head());
    let junk = [b"\xffledger\x01junk".as_slice(), &[number]].concat();
    net.inject(1, 0, &[Frame::Batch(Batch::of_transactions(head.len, [junk]).unwrap())]);
    net.run_until(|net| net[0].sequence() > sequence);
    assert_eq!(net[0].validator().head(), head);
}

#[track_caller]
fn assert_catches_up(net: &mut Network, who: usize) {
    let (epoch, sequence) = (net[0].epoch(), net[0].sequence());
    net.run_until(|net| net[who].epoch() >= epoch && net[who].sequence() >= sequence);
}

/// The members prune all that process 3 has, and it has nothing more. What they keep begins with `empty` checkpoints that
/// add no entry.
fn catch_up_from_peers_that_prune(empty: u8) {
    let mut genesis = genesis(&[1; 3]);
    genesis.params.window = NonZeroU64::new(2).unwrap();
    let mut processes = [0, 1, 2, 3].map(|who| options(&[who]));
    processes[..3].iter_mut().for_each(|options| options.retention = Some(3));
    let mut net = Network::of(genesis, processes);
    (0..7).for_each(|number| net.finalize(0, format!("pruned {number}")));
    net.run_to_epoch(3);
    let last = net[3].sequence();
    net[3].stop();
    for number in 0..empty {
        finalize_nothing(&mut net, number);
    }
    (0..9).for_each(|number| net.finalize(0, format!("kept {number}")));
    net.run_to_epoch(4);
    net.finalize(0, "last");
    let relaunch = relaunch_all(&mut net, &[0, 1, 2], &terms(None, &[]), true);
    assert_eq!(relaunch.epoch, Epoch(6));
    // The members prune only as they enter an epoch, so they are made to keep the same ones for one epoch more.
    for who in 0..3 {
        net[who].options.retention = Some(4);
        net.restart(who);
    }
    net.run_to_epoch(7);
    assert_eq!(archive(&net[0]).first().unwrap(), Sequence(last + 1));

    tell(&mut net, 3, &[relaunch]);
    assert_catches_up(&mut net, 3);
    assert_eq!(net[3].count("last"), 1);
}

#[test]
fn peers_that_prune_prove_all_that_they_keep() {
    catch_up_from_peers_that_prune(0);
}

#[test]
fn peers_that_prune_prove_the_empty_checkpoints_that_their_log_begins_with() {
    catch_up_from_peers_that_prune(2);
}

/// A chain that has had empty checkpoints, a recovery and two relaunches, none of which its follower has seen.
fn eventful() -> (Network, [Relaunch; 2]) {
    let mut net = plot::start(plot::eaac(&STAKES), STAKES.len() + 1);
    net[FOLLOWER].stop();
    net.finalize(0, "undone and finalized again");
    let proof = plot::fork(&net, &plot::current(&net));
    plot::recover(&mut net, &proof);
    plot::GUILTY.into_iter().for_each(|who| net[who].stop());
    let (remaining, mut relaunches) = ([0, 1, 2, 3, 6], Vec::new());
    for number in 0..2 {
        net.finalize(0, format!("kept {number}"));
        finalize_nothing(&mut net, number);
        let at = net[0].sequence();
        net.finalize(0, format!("dropped {number}"));
        relaunches.push(relaunch_all(&mut net, &remaining, &terms(Some(at), &[]), true));
    }
    net.finalize(0, "after");
    (net, relaunches.try_into().unwrap())
}

#[test]
fn a_power_cut_at_any_write_does_not_keep_a_told_process_from_catching_up() {
    let (mut net, relaunches) = eventful();
    let (goal, log) = (net[0].sequence(), net[0].log());
    for (writes, loss) in
        (0..).flat_map(|writes| [Loss::Nothing, Loss::TornTail].map(|loss| (writes, loss)))
    {
        let (mut net, _) = eventful();
        tell(&mut net, FOLLOWER, &relaunches);
        let mut left = writes;
        net[FOLLOWER].disk.fail_at(move |_| {
            left -= 1;
            left < 0
        });
        net.run_until(|net| !net[FOLLOWER].is_up() || net[FOLLOWER].sequence() >= goal);
        if net[FOLLOWER].is_up() {
            assert!(writes > 30);
            break;
        }
        net[FOLLOWER].disk.cut_power(loss);
        net.restart(FOLLOWER);
        assert_catches_up(&mut net, FOLLOWER);
        assert!(net[FOLLOWER].log().starts_with(&log), "after {writes} writes");
    }
    tell(&mut net, FOLLOWER, &relaunches);
    assert_catches_up(&mut net, FOLLOWER);
}

#[test]
fn false_proofs_from_all_peers_but_one_only_delay_a_told_process() {
    let (mut net, relaunches) = eventful();
    let mut turn = 0;
    net.rule(move |sent| {
        if let Frame::Kept(proof) = &mut sent.frame
            && sent.from != 3
        {
            turn += 1;
            match turn % 3 {
                0 => return Fate::Drop,
                1 => proof.path.push(Digest::default()),
                _ => proof.path.iter_mut().for_each(|hash| hash.0[0] ^= 1),
            }
        }
        Fate::Pass
    });
    tell(&mut net, FOLLOWER, &relaunches);
    let mut header = net.header(u64::MAX);
    header.recoveries = u32::MAX;
    let long = Frame::Kept(ConsistencyProof { path: vec![Digest::default(); 100_000] });
    let frames = [long.clone(), Frame::Segment(net[0].log().remove(0)), long];
    net.inject_packet(Packet { from: id(4), to: id(FOLLOWER), bytes: header.with(&frames) });
    assert_catches_up(&mut net, FOLLOWER);
    assert!(net[FOLLOWER].log().starts_with(&net[0].log()));
}

/// The size of the ids in the second checkpoint of [`with_a_large_checkpoint`].
const IDS: usize = 4000 * size_of::<Digest>();

/// A relaunched process that serves this much each second. Its first checkpoint has one entry, and its second many.
fn with_a_large_checkpoint(serving: usize) -> Network {
    let mut options = options(&[0]);
    options.limits.serving = serving;
    let mut net = Network::of(endless(genesis(&[1])), [options]);
    net.finalize(0, "first");
    (0..4000).for_each(|number| net.submit(0, format!("{number}")));
    net.run_until(|net| net[0].validator().head().len == 4001);
    assert_eq!(net[0].sequence(), 2);
    relaunch_all(&mut net, &[0], &terms(None, &[]), true);
    net.run_for(DELTA);
    net[0].disk.bytes_read.set(0);
    net
}

/// How many proofs answer a guest's request for the whole log.
fn request_proofs(net: &mut Network, guest: u64) -> usize {
    let bytes = net.header(0).with([&Frame::Request(Sequence(1))]);
    let sent = net.exchange(0, vec![Packet { from: plot::guest(guest), to: id(0), bytes }]);
    let frames = sent.iter().flat_map(|packet| packet.read().unwrap().1);
    frames.filter(|frame| matches!(frame, Frame::Kept(_))).count()
}

#[test]
fn a_proof_reads_the_ids_of_a_checkpoint_only_once() {
    let mut net = with_a_large_checkpoint(128 << 20);
    assert_eq!(request_proofs(&mut net, 0), 2);
    let read = net[0].disk.bytes_read.get();
    assert!((IDS..2 * IDS).contains(&read), "{read} bytes");
}

#[test]
fn guests_pay_for_what_their_proofs_read() {
    const RATE: usize = 256 << 10;
    let (mut net, mut proofs) = (with_a_large_checkpoint(RATE), 0);
    for guest in 0..1000 {
        proofs += request_proofs(&mut net, guest);
        net.run_for(Duration::from_millis(1));
    }
    // All guests together get eight times the rate of one.
    let read = net[0].disk.bytes_read.get();
    assert!(proofs > 0 && read < 12 * RATE, "{proofs} proofs have read {read} bytes");
}

/// The follower stops in epoch 2 with a restart of epoch 1 on its disk, which it has not carried out. The others have not
/// heard of it, and relaunch after `more` further checkpoints.
fn stop_with_a_restart_that_is_discarded(more: usize) {
    let genesis = plot::eaac(&STAKES);
    let ruling = Frame::Ruling(Box::new(plot::restart_of(&genesis, 1)));
    let mut net = plot::start(genesis, STAKES.len() + 1);
    net.run_to_epoch(2);
    net.finalize(0, "kept");
    let bytes = net.header(0).with([&ruling]);
    net.exchange(FOLLOWER, vec![Packet { from: id(0), to: id(FOLLOWER), bytes }]);
    net[FOLLOWER].stop();
    assert_eq!(net[FOLLOWER].disk.table(Table::Rulings).len(), 1);
    (0..more).for_each(|number| net.finalize(0, format!("more {number}")));
    let members: Vec<_> = (0..STAKES.len()).collect();
    let relaunch = relaunch_all(&mut net, &members, &terms(None, &[]), true);

    tell(&mut net, FOLLOWER, &[relaunch]);
    net.finalize(0, "after");
    assert_eq!(net[FOLLOWER].log(), net[0].log());
    assert_eq!(snapshot(&net, FOLLOWER), snapshot(&net, 0));
}

#[test]
fn a_told_process_does_not_carry_out_a_stored_restart_that_the_relaunch_discards() {
    stop_with_a_restart_that_is_discarded(1);
}

#[test]
fn a_told_process_at_the_checkpoint_does_not_serve_a_stored_restart_that_is_discarded() {
    stop_with_a_restart_that_is_discarded(0);
}
