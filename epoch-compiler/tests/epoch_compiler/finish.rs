//! Which FINISH entries count, and where they cut the log. The tests play the sequencer.

use certify::{Epoch, EpochCommittee};
use epoch_compiler::{Identity, wire::finish};
use log_core::Batch;

use crate::rig::*;

fn without_a_sequencer() -> (Network, EpochCommittee) {
    let mut net = Network::new(endless(genesis(&[1; 4])), 4);
    net[0].stop();
    let first = net.genesis.first_epoch().unwrap();
    (net, first)
}

/// Makes `batches` the decision with this number in the epoch, and returns what the log took of it.
#[track_caller]
fn decide(net: &mut Network, number: u64, batches: &[Batch]) -> Vec<Batch> {
    let (frames, before) = (order(net[1].epoch(), number, batches), net[1].sequence());
    (1..4).for_each(|member| net.inject(0, member, &frames));
    net.run_until(|net| net.up().all(|process| process.sequence() == before + 1));
    net[1].log().pop().unwrap().batches
}

fn finishes(epoch: &EpochCommittee) -> [Batch; 4] {
    [0, 1, 2, 3].map(|member| finish(epoch, &identity(member)))
}

#[test]
fn the_log_is_cut_at_the_finish_that_makes_a_quorum_and_the_rest_stays_pending() {
    let (mut net, first) = without_a_sequencer();
    net.submit(1, "after the cut");
    net.run_for(DELTA);
    let late = net[1].accepted[0].clone();
    let [f0, f1, f2, f3] = finishes(&first);
    let decision = [batch("before"), f0, f1, batch("between"), f2, late, f3];

    assert_eq!(decide(&mut net, 1, &decision), decision[..5]);
    for process in net.up() {
        assert_eq!((process.epoch(), process.validator().head().len), (2, 5));
        assert_eq!(process.validator().pending(), 1);
    }

    net.restart(0);
    net.run_for(EPOCH);
    for process in net.up() {
        assert_eq!(process.epochs_of("after the cut"), [2]);
        assert_eq!((process.validator().head().len, process.validator().pending()), (6, 0));
    }
}

#[test]
fn a_forged_finish_is_left_out() {
    let (mut net, first) = without_a_sequencer();
    let [f0, f1, f2, _] = finishes(&first);
    assert_eq!(decide(&mut net, 1, &[f0, f1]).len(), 2);

    let payload = f2.entries().next().unwrap().payload;
    let forgeries = [
        finish(&first, &Identity::new(id(2), signing_key(0))),
        finish(&first, &identity(5)),
        finish(&another_chain(&net.genesis).first_epoch().unwrap(), &identity(2)),
        Batch::of_system_entry(&[payload, &[0]].concat()).unwrap(),
        Batch::of_system_entry(b"no entry at all").unwrap(),
    ];
    assert_eq!(decide(&mut net, 2, &forgeries), []);
    // From a client, the same bytes are only data.
    assert_eq!(decide(&mut net, 3, &[batch(payload)]).len(), 1);
    assert_eq!(net[1].epoch(), 1);

    decide(&mut net, 4, &[f2]);
    assert_eq!(net[1].epoch(), 2);
}

#[test]
fn a_repeated_finish_counts_once() {
    let (mut net, first) = without_a_sequencer();
    let [f0, f1, ..] = finishes(&first);
    let repeats = [f0.clone(), f0.clone(), f1.clone(), f0.clone()];
    assert_eq!(decide(&mut net, 1, &repeats), [f0, f1]);
    assert_eq!(decide(&mut net, 2, &repeats), []);
    assert_eq!(net[1].epoch(), 1);
}

#[test]
fn a_finish_for_another_epoch_is_left_out() {
    let (mut net, first) = without_a_sequencer();
    decide(&mut net, 1, &finishes(&first));
    let second = net[1].validator().epoch().clone();
    assert_eq!(second.number(), Epoch(2));

    let mixed = |number, id| second.sibling(Epoch(number), id, second.members().clone());
    let others = [mixed(1, first.id()), mixed(2, first.id()), mixed(3, second.id())];
    assert_eq!(decide(&mut net, 1, &others.map(|epoch| finishes(&epoch)).concat()), []);
    assert_eq!(decide(&mut net, 2, &finishes(&second)).len(), 3);
    assert_eq!(net[1].epoch(), 3);
}
