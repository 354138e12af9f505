//! What can go wrong around a relaunch: a discarded branch that is served, a vote that is dropped, a key that is erased.

use certify::{Epoch, Relaunch};
use epoch_compiler::ledger::Ledger;
use epoch_compiler::wire::Frame;
use epoch_compiler::{ChainRules, Genesis, Packet, RelaunchError, Segment, Table, Warning};
use log_core::{Position, Tree};

use super::plot::{self, STAKES};
use crate::archive::{archive, light_client};
use crate::relaunch::{relaunch_all, terms};
use crate::rig::*;

/// One branch of a fork of epoch 1, with these transactions.
fn branch(transactions: &[&str]) -> Network {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    transactions.iter().for_each(|transaction| net.finalize(0, transaction));
    net
}

fn told_newcomer(genesis: &Genesis<Ledger>, relaunch: &Relaunch) -> Network {
    let mut options = options(&[7]);
    options.relaunches = vec![relaunch.clone()];
    let mut net = Network::of(genesis.clone(), [options]);
    net.run_for(DELTA);
    net
}

fn serve(net: &mut Network, frames: &[Frame]) {
    let mut header = net.header(999);
    header.recoveries = 999;
    for _ in 0..3 {
        net.inject_packet(Packet { from: id(3), to: id(7), bytes: header.with(frames) });
        net.run_for(DELTA * 3);
    }
}

/// Each segment of `log`, after the proof that the whole of `log` extends it.
fn with_proofs(log: &[Segment]) -> Vec<Frame> {
    let mut tree = Tree::new();
    log.iter().flat_map(Segment::ids).for_each(|id| tree.push(id));
    let frames = log.iter().map(|segment| {
        let proof = tree.prove_consistency(segment.certificate.checkpoint().head.len).unwrap();
        [Frame::Kept(proof), Frame::Segment(segment.clone())]
    });
    frames.flatten().collect()
}

#[test]
fn a_told_newcomer_finalizes_the_kept_branch_and_nothing_of_the_discarded_one() {
    for (kept, other) in [(&["a", "b"][..], &["x", "y"][..]), (&["a"], &["x"])] {
        let (mut kept, other) = (branch(kept), branch(other)[0].log());
        let (log, relaunch) = (kept[0].log(), kept.relaunch(0, &terms(None, &[3]), false).unwrap());
        let mut net = told_newcomer(&kept.genesis, &relaunch);
        serve(&mut net, &other.iter().cloned().map(Frame::Segment).collect::<Vec<_>>());
        serve(&mut net, &with_proofs(&other));
        assert_eq!(net[0].sequence(), 0);
        serve(&mut net, &with_proofs(&log));
        assert_eq!((net[0].count("a"), net[0].epoch()), (1, relaunch.epoch.0));
    }
}

#[test]
fn a_told_newcomer_does_not_follow_a_discarded_restart() {
    let genesis = plot::eaac(&STAKES);
    let ruling = plot::restart_of(&genesis, 1);
    let mut kept = plot::start(genesis.clone(), STAKES.len());
    kept.run_to_epoch(3);
    let relaunch = kept.relaunch(0, &terms(None, &[]), true).unwrap();
    let mut net = told_newcomer(&genesis, &relaunch);
    serve(&mut net, &[Frame::Ruling(Box::new(ruling))]);
    assert_eq!(net[0].recoveries().len(), 0);
}

#[test]
fn a_light_client_refuses_the_other_branch_at_the_relaunchs_checkpoint() {
    let (mut kept, other) = (branch(&["a"]), branch(&["x"]));
    let mut client = light_client(&kept, 0);
    client.relaunch(&kept.relaunch(0, &terms(None, &[3]), false).unwrap()).unwrap();
    let (certificate, proof) = archive(&other[0]).prove(Position(0)).unwrap().unwrap();
    let entry = other[0].log()[0].ids().next().unwrap();
    assert!(client.verify_certified(&entry, &proof, &certificate).is_err());
}

/// Members 0 and 1 have voted for a checkpoint that is final only at 2 and 3, which are dead. Process 4 follows.
fn final_at_the_dead() -> Network {
    let mut net = Network::new(genesis(&[1; 4]), 5);
    net.finalize(0, "first");
    net[4].stop();
    net.drop_frames(|sent| sent.to < 2 && matches!(sent.frame, Frame::Vote(_) | Frame::Segment(_)));
    net.submit(3, "final at the dead");
    net.run_until(|net| net[3].count("final at the dead") == 1);
    (0..4).for_each(|who| net[who].stop());
    net.heal();
    net
}

#[test]
fn a_told_member_does_not_drop_its_vote_and_lose_its_transactions() {
    let mut net = final_at_the_dead();
    let relaunch = net.relaunch(4, &terms(None, &[2, 3]), false).unwrap();
    for who in [0, 1] {
        net[who].options.relaunches = vec![relaunch.clone()];
        net.restart(who);
    }
    net.run_to_epoch(6);
    assert_eq!(net[0].count("final at the dead"), 1, "{:?}", net[0].warnings);
    assert!(net[0].warnings.contains(&Warning::VoteDropped(relaunch.sequence)));
}

fn damage_signer_record(net: &mut Network, who: usize) {
    net[who].stop();
    for key in net[who].disk.table(Table::Signer).into_keys() {
        net[who].disk.damage(key);
    }
}

#[test]
fn a_vote_is_not_dropped_untold_when_the_signers_record_is_unreadable() {
    let mut net = final_at_the_dead();
    damage_signer_record(&mut net, 0);
    let refused = net.relaunch(0, &terms(None, &[2, 3]), false);
    assert!(matches!(refused, Err(RelaunchError::WouldDrop(what)) if what.contains("damaged")));
    net.relaunch(0, &terms(None, &[2, 3]), true).unwrap();
    net.restart(0);
    assert_eq!(net[0].validator().pending(), 1);
}

#[test]
fn a_relaunch_ends_a_stall_that_an_unreadable_signers_record_has_caused() {
    let mut net = Network::new(genesis(&[1; 3]), 3);
    net.finalize(0, "first");
    damage_signer_record(&mut net, 2);
    net.restart(2);
    net.run_for(EPOCH * 2);
    assert_eq!(net[0].epoch(), 1);
    relaunch_all(&mut net, &[0, 1, 2], &terms(None, &[]), true);
    net[2].warnings.clear();
    net.run_for(EPOCH * 3);
    assert!(net[0].epoch() > 3, "{:?}", net[2].warnings);
}

#[test]
fn under_key_erasure_a_validator_that_was_seated_after_the_checkpoint_can_sign_again() {
    let mut genesis = genesis(&[2; 3]);
    genesis.params.key_erasure = true;
    let mut net = Network::new(genesis, 4);
    net.finalize(0, "first");
    net.run_for(DELTA * 5);
    let mut terms = terms(Some(net[0].sequence()), &[]);
    net.finalize(0, signed(&net.genesis.id().unwrap(), OWNER, 0, &[bond(3, 4)]));
    net.run_to_epoch(4);
    terms.epoch = Some(Epoch(6));
    for who in 0..4 {
        let backup = net[who].disk.backup();
        if let Err(RelaunchError::KeyErased { id, key }) = net.relaunch(who, &terms, true) {
            terms.keys.insert(id, *key);
        }
        net[who].disk = backup;
    }
    relaunch_all(&mut net, &[0, 1, 2, 3], &terms, true);
    net.run_for(EPOCH * 4);
    assert!(net[0].epoch() > 7, "epoch {}: {:?}", net[0].epoch(), net[3].warnings);
}

#[test]
fn a_relaunch_that_replaces_another_does_not_drop_its_exclusions_or_rules_untold() {
    let mut net = Network::new(genesis(&[1; 5]), 5);
    net.finalize(0, "first");
    (0..5).for_each(|who| net[who].stop());
    let mut first = terms(None, &[4]);
    first.rules = Some(ChainRules::V2);
    relaunch_all(&mut net, &[0, 1], &first, false);
    net.run_for(EPOCH * 2);
    for (without, rules) in [(&[2, 3][..], Some(ChainRules::V2)), (&[2, 3, 4], None)] {
        let mut second = terms(None, without);
        second.rules = rules;
        assert!(matches!(net.relaunch(0, &second, false), Err(RelaunchError::WouldDrop(_))));
    }
    first.without.extend([id(2), id(3)]);
    relaunch_all(&mut net, &[0, 1], &first, false);
    let validator = net[0].validator();
    assert_eq!((members(validator.epoch()), validator.rules()), (vec![0, 1], ChainRules::V2));
}
