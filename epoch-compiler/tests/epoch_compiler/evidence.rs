//! Proofs of guilt on their way into the log, and proofs of forks. Member 3 is the usual offender.

use std::time::Duration;

use certify::*;
use epoch_compiler::ledger::{InvalidTransaction, Ledger};
use epoch_compiler::wire::{self, Frame, Notice};
use epoch_compiler::{
    Candidate, ChainId, Genesis, MemoryStore, Output, Packet, Refusal, StakeFunction, Validator,
    Warning,
};
use log_core::{Batch, Digest, Head};
use serde::{Deserialize, Serialize};
use stake::{MemberIndex, Stake};

use crate::rig::*;

fn four() -> Network {
    Network::new(genesis(&[1; 4]), 4)
}

/// Two checkpoints with one length and two roots, at a sequence that the chain has yet to reach.
fn rivals(net: &Network) -> [Checkpoint; 2] {
    let (epoch, sequence) = (Epoch(net[0].epoch()), Sequence(net[0].sequence() + 100));
    let head = |side| Head { len: 100, root: Digest([side; 32]) };
    [1, 2].map(|side| Checkpoint { epoch, sequence, head: head(side), closing: None })
}

fn double_vote(net: &Network) -> [Vote; 2] {
    rivals(net)
        .map(|checkpoint| checkpoint.sign(Round::Vote, net[0].validator().epoch(), &signing_key(3)))
}

fn against(signer: u32, votes: [Vote; 2]) -> Evidence {
    let votes = votes.map(|vote| (Round::Vote, vote));
    Evidence::Guilt(Box::new(Guilt { signer: MemberIndex(signer), votes, witness: None }))
}

/// Has the protocol decide this evidence, even if no pool wants it. Returns how often it is in the log.
#[track_caller]
fn force(net: &mut Network, evidence: Evidence) -> usize {
    let batch = wire::evidence(evidence);
    net.run_for(5 * DELTA);
    net.sent.clear();
    net.inject(1, 0, &[Frame::Wanted(batch.clone())]);
    net.run_for(10 * DELTA);
    let names = |envelope: &wire::Envelope| envelope.batches.contains(&batch.digest());
    let orders = |s: &Sent| matches!(&s.frame, Frame::Message { envelope, .. } if names(envelope));
    assert!(net.sent.iter().any(orders), "it was not ordered");
    logged(net, &batch)
}

fn logged(net: &Network, batch: &Batch) -> usize {
    net[0].log().iter().flat_map(|segment| segment.ids()).filter(|id| *id == batch.ids()[0]).count()
}

#[track_caller]
fn assert_slashed(net: &Network, expected: &[usize], burnt: u128) {
    for process in net.up() {
        let ledger = process.validator().state();
        let slashed = (0..OWNER).filter(|who| ledger.account(&id(*who)).unwrap().is_slashed());
        assert_eq!(slashed.collect::<Vec<_>>(), expected);
        assert_eq!(ledger.supply().0, net.genesis.state.supply().0 - burnt);
        assert!(members(process.validator().epoch()).iter().all(|who| !expected.contains(who)));
    }
}

/// Restarts a process for one step with these frames from 3, cuts its power, and starts it again.
fn one_step(net: &mut Network, who: usize, frames: &[Frame]) -> Output {
    let packet = Packet { from: id(3), to: id(who), bytes: net.header(0).with(frames) };
    let (genesis, registry, now) = (net.genesis.clone(), net[who].registry.clone(), Duration::ZERO);
    let disk = &mut net[who].disk;
    let mut validator = Validator::open(&genesis, &registry, options(&[who]), disk, now).unwrap();
    let output = validator.step(now, [packet], disk).unwrap().sync().unwrap();
    disk.cut_power(Loss::Everything);
    net.restart(who);
    output
}

#[test]
fn a_double_voter_loses_all_the_stake_behind_it_and_the_chain_goes_on() {
    let mut net = Network::new(genesis(&[10, 10, 10, 5]), 4);
    let chain = net.genesis.id().unwrap();
    net.finalize(0, signed(&chain, OWNER, 0, &[transfer(5, 10), transfer(3, 10), unbond(3, 2)]));
    net.finalize(0, signed(&chain, 5, 0, &[bond(3, 4), unbond(3, 1), bond(0, 2)]));
    net.finalize(0, signed(&chain, 3, 0, &[bond(3, 3)]));
    net.inject(3, 1, &double_vote(&net).map(Frame::Vote));
    net.run_to_epoch(2);
    assert_slashed(&net, &[3], 5 + 4 + 3);

    net.run_to_epoch(7);
    let account = |who| net[1].validator().state().account(&id(who)).unwrap();
    assert_eq!([OWNER, 5, 3].map(|who| account(who).balance().0), [980, 4, 7]);
    assert_eq!(account(5).bonded(&id(0)), Stake(2));
    assert!(net.up().all(|process| process.warnings.is_empty()));
}

#[test]
fn a_double_vote_is_reported_and_its_proof_survives_a_power_cut_before_it_is_sent() {
    let mut net = four();
    let votes = double_vote(&net);
    let output = one_step(&mut net, 1, &votes.map(Frame::Vote));
    let [accusation] = &output.accusations[..] else { panic!("{:?}", output.accusations) };
    assert_eq!(accusation.evidence, against(3, votes));
    assert_eq!(accusation.evidence.verify(&accusation.epoch), Ok(Conflict::TwoRoots));
    net.run_to_epoch(2);
    assert_slashed(&net, &[3], 1);
}

/// A ledger with the same encoding, which notes each call to `slash`.
#[derive(Clone, Serialize, Deserialize)]
struct Noting(Ledger, #[serde(skip)] Vec<(ValidatorId, Epoch)>);

impl StakeFunction for Noting {
    type Invalid = InvalidTransaction;

    fn check(chain: &ChainId, transaction: &[u8]) -> Result<(), InvalidTransaction> {
        Ledger::check(chain, transaction)
    }

    fn apply(&mut self, transaction: &[u8]) {
        self.0.apply(transaction);
    }

    fn slash(&mut self, validator: &ValidatorId, offence: Epoch) {
        self.0.slash(validator, offence);
        self.1.push((*validator, offence));
    }

    fn evidence_epochs(&self) -> u32 {
        self.0.evidence_epochs()
    }

    fn close_epoch(&mut self, epoch: Epoch) {
        self.0.close_epoch(epoch);
    }

    fn candidates(&self) -> Vec<Candidate> {
        self.0.candidates()
    }
}

/// The calls to `slash` that a follower makes over the whole log.
fn slashes(net: &Network) -> Vec<(ValidatorId, Epoch)> {
    let state = Noting(net.genesis.state.clone(), Vec::new());
    let genesis = Genesis::new(net.genesis.params.clone(), state);
    let (store, now) = (&mut MemoryStore::default(), Duration::ZERO);
    let mut follower =
        Validator::open(&genesis, &net[0].registry, options(&[4]), store, now).unwrap();
    for segment in net[0].log() {
        let bytes = net.header(net[0].sequence()).with(&[Frame::Segment(segment)]);
        let packet = Packet { from: id(0), to: id(4), bytes };
        follower.step(now, [packet], store).unwrap().sync().unwrap();
    }
    assert_eq!(follower.head(), net[0].validator().head());
    follower.state().1.clone()
}

#[test]
fn the_same_evidence_with_its_halves_swapped_slashes_once() {
    let mut net = four();
    let [a, b] = double_vote(&net);
    let both = [[a, b], [b, a]].map(|votes| wire::evidence(against(3, votes)));
    net.inject(1, 0, &both.clone().map(Frame::Batch));
    for epoch in 2..=6 {
        net.run_to_epoch(epoch);
        (0..4).for_each(|process| net.restart(process));
        assert_eq!([[a, b], [b, a]].map(|votes| force(&mut net, against(3, votes))), [1, 0]);
    }
    net.run_to_epoch(7);
    assert_eq!(slashes(&net), [(id(3), Epoch(1))]);
}

#[test]
fn an_offender_that_unbonds_is_slashed_until_the_evidence_expires_with_the_release() {
    for (epoch, slashed) in [(5, &[3][..]), (6, &[])] {
        let mut net = four();
        let votes = double_vote(&net);
        net.finalize(0, restake(&net.genesis, &[3], &[]));
        net.run_to_epoch(epoch);
        assert_eq!(members(net[0].validator().epoch()), [0, 1, 2]);
        assert_eq!(force(&mut net, against(3, votes)), slashed.len());
        net.run_to_epoch(7);
        assert_slashed(&net, slashed, slashed.len() as u128);
    }
}

#[test]
fn an_offender_that_has_changed_its_key_is_still_slashed() {
    let mut genesis = genesis(&[1; 4]);
    genesis.params.key_erasure = true;
    let mut net = Network::new(genesis, 4);
    let votes = double_vote(&net);
    net.run_to_epoch(3);
    assert_ne!(net[0].validator().epoch().members().keys(MemberIndex(3)).unwrap(), &keys(3));
    assert_eq!(force(&mut net, against(3, votes)), 1);
    net.run_to_epoch(4);
    assert_slashed(&net, &[3], 1);
}

#[test]
fn slashing_an_id_with_no_stake_takes_nothing_and_the_chain_goes_on() {
    let mut net = four();
    let mut ledger = net.genesis.state.clone();
    ledger.slash(&id(STRANGER), Epoch(1));
    assert_eq!(ledger, net.genesis.state);

    let first = double_vote(&net);
    net.run_to_epoch(2);
    for (votes, epoch) in [(first, 3), (double_vote(&net), 4)] {
        assert_eq!(force(&mut net, against(3, votes)), 1);
        net.run_to_epoch(epoch);
        assert_slashed(&net, &[3], 1);
    }
    assert_eq!(slashes(&net), [(id(3), Epoch(1)), (id(3), Epoch(2))]);
}

#[test]
fn evidence_gets_into_full_pools() {
    let mut processes = [0, 1, 2, 3].map(|who| options(&[who]));
    processes.iter_mut().for_each(|options| options.limits.pool = 16 << 10);
    let config = Config { starve_clients: true, ..Config::default() };
    let mut net = Network::of(genesis_with(&[1; 4], config), processes);
    for who in 0..4 {
        let submit =
            |n| net[who].validator_mut().submit(format!("{who} {n:1000}").as_bytes()).err();
        assert_eq!((0..32).find_map(submit), Some(Refusal::Full));
    }
    net.inject(1, 0, &(0..64).map(|n| Frame::Batch(batch(format!("{n}")))).collect::<Vec<_>>());
    net.run_for(5 * DELTA);
    net.inject(3, 1, &double_vote(&net).map(Frame::Vote));
    net.run_to_epoch(2);
    assert_slashed(&net, &[3], 1);
    assert_eq!(net[1].validator_mut().submit(b"more"), Err(Refusal::Full));
}

#[test]
fn bad_and_forged_evidence_is_filtered_and_stops_nothing() {
    let mut net = four();
    let [a, b] = double_vote(&net);
    let foreign = double_vote(&Network::new(another_chain(&net.genesis), 1));
    let forged = Vote { signature: a.signature, ..b };
    let early =
        [a, b].map(|v| Vote { checkpoint: Checkpoint { epoch: Epoch(2), ..v.checkpoint }, ..v });
    let cases = [(3, [a, a]), (3, [a, forged]), (2, [a, b]), (9, [a, b]), (3, foreign), (3, early)];
    for (signer, votes) in cases {
        assert_eq!(force(&mut net, against(signer, votes)), 0);
    }
    net.run_to_epoch(3);
    assert_slashed(&net, &[], 0);
    assert!(
        net.up().all(|process| process.warnings.is_empty() && process.validator().pending() < 5)
    );
    assert_eq!(force(&mut net, against(3, [a, b])), 1);
}

/// A fork of the current epoch that 0 and 1 are guilty of.
fn fork(net: &Network) -> Fork {
    let (epoch, [a, b]) = (net[0].validator().epoch(), rivals(net));
    let certify = |checkpoint: Checkpoint, signers: [usize; 3]| {
        let mut collector = Collector::new(Round::Vote, epoch, checkpoint.sequence);
        for who in signers {
            collector
                .add(
                    MemberIndex(who as u32),
                    checkpoint.sign(Round::Vote, epoch, &signing_key(who)),
                )
                .unwrap();
        }
        collector.certify(&checkpoint).unwrap()
    };
    Fork::new(certify(a, [0, 1, 2]), certify(b, [0, 1, 3]))
}

#[test]
fn a_fork_proof_halts_whoever_is_shown_it_is_passed_on_and_outlasts_a_restart() {
    let mut net = four();
    let notice = |fork| [Frame::Notice(Notice::Proof(Box::new(fork)))];
    net.inject(STRANGER, 2, &notice(fork(&Network::new(another_chain(&net.genesis), 1))));
    net.finalize(2, "after a false alarm");

    let (proof, head) = (fork(&net), net[0].validator().head());
    net.inject(3, 2, &notice(proof.clone()));
    net.run_for(5 * DELTA);
    assert!(net.up().all(|process| process.warnings == [Warning::Halted(Epoch(1))]));
    for who in 0..4 {
        let reported = one_step(&mut net, who, &[]).accusations.into_iter().map(|a| a.evidence);
        assert_eq!(reported.collect::<Vec<_>>(), [Evidence::Fork(Box::new(proof.clone()))]);
        assert!(net[who].validator().is_halted());
    }
    net.sent.clear();
    net.submit(0, "never final");
    net.run_for(3 * EPOCH);
    assert!(net.up().all(|process| process.validator().head() == head));
    assert!(net.sent.iter().all(|sent| sent.vote().is_none()));
}

/// Two branches that parted in epoch 2 and are now in these epochs, as one network of their correct members: 2 from the
/// left and 3 from the right. Members 0 and 1 have run on both sides.
fn rejoined_after(epochs: [u64; 2], unbonding_epochs: u32) -> Network {
    let [mut left, mut right] = [0, 1].map(|side| {
        let mut net = Network::new(unbonding(&[1; 4], unbonding_epochs), 4);
        net.run_to_epoch(2);
        net[3 - side].stop();
        (0..=side).for_each(|n| net.finalize(0, format!("{n} on side {side}")));
        net.run_to_epoch(epochs[side]);
        net
    });
    assert_ne!(left[2].sequence(), right[3].sequence());
    std::mem::swap(&mut left[3].disk, &mut right[3].disk);
    (0..2).for_each(|who| left[who].stop());
    left.restart(3);
    left
}

#[test]
fn branches_that_meet_epochs_after_they_parted_find_the_proof_by_themselves() {
    // The first release sends no trails, and reads none.
    for has_trails in [true, false] {
        for epochs in [[4, 7], [8, 5], [5, 5]] {
            let mut net = rejoined_after(epochs, 7);
            net.drop_frames(move |sent| !has_trails && matches!(sent.frame, Frame::Trails(_)));
            let heads = |net: &Network| [2, 3].map(|who| net[who].validator().head());
            let before = heads(&net);
            net.run_until(|net| net.up().all(|process| process.validator().is_halted()));
            assert_eq!(heads(&net), before);
            for who in [2, 3] {
                let accusation = one_step(&mut net, who, &[]).accusations.remove(0);
                assert_eq!(accusation.evidence.epoch(), Epoch(2));
                assert!(accusation.evidence.verify(&net[who].entered[1].1.epoch).is_ok());
                assert_eq!(accusation.evidence.accused(), [0, 1].map(MemberIndex));
            }
        }
    }
}

#[test]
fn branches_that_meet_after_the_proof_has_expired_raise_one_alarm_each() {
    let mut net = rejoined_after([8, 9], 4);
    net.run_for(EPOCH);
    for process in net.up() {
        assert_eq!(process.warnings, [Warning::ExpiredFork(Epoch(2))]);
        assert!(!process.validator().is_halted());
    }
}

#[test]
fn a_lagging_branch_stays_halted_although_the_other_is_past_the_window() {
    let mut net = rejoined_after([3, 9], 4);
    net.run_for(EPOCH * 3);
    assert_eq!([2, 3].map(|who| net[who].validator().is_halted()), [true, false]);
}
