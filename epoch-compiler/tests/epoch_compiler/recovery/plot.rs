//! The faulty members' tools, and the checks that every story ends with.
//!
//! The faulty run ordinary processes, so that there is a quorum. Those hear no notices and say nothing
//! about forks: the test does that for them.

use std::{collections::BTreeSet, time::Duration};

use certify::{
    Certificate, Checkpoint, Collector, EpochCommittee, Fork, Round, Ruling, SecretKey, Sequence,
    Signature, ValidatorId, Verdict, Witness,
};
use epoch_compiler::wire::{Frame, Notice, Testimony};
use epoch_compiler::{Genesis, Table, ledger::Ledger};
use log_core::{ConsistencyProof, Digest, Head};
use stake::MemberIndex;

use crate::rig::*;

pub const DELTA_PRIME: Duration = Duration::from_millis(100);
/// The margin of "just before" and "just after".
pub const MOMENT: Duration = Duration::from_millis(1);
/// A delay just under Δ′.
pub const SLOW: Duration = Duration::from_millis(98);

/// A quorum is 22 of 32, and the faulty have 20. Without the guilty, a majority is three correct members,
/// or two and the accomplice.
pub const STAKES: [u128; 7] = [3, 3, 3, 3, 8, 8, 4];
pub const CORRECT: [usize; 4] = [0, 1, 2, 3];
pub const FAULTY: [usize; 3] = [4, 5, 6];
/// The faulty members that the usual proof names.
pub const GUILTY: [usize; 2] = [4, 5];
/// The one that it does not.
pub const ACCOMPLICE: usize = 6;
pub const FOLLOWER: usize = 7;

pub fn eaac(stakes: &[u128]) -> Genesis<Ledger> {
    let mut genesis = genesis(stakes);
    genesis.params.eaac = Some(DELTA_PRIME);
    genesis
}

pub fn start(genesis: Genesis<Ledger>, processes: usize) -> Network {
    let mut net = Network::new(genesis, processes);
    net.drop_frames(|Sent { from, to, frame }| match frame {
        Frame::Notice(_) => FAULTY.contains(from) || FAULTY.contains(to),
        Frame::Ruling(_) | Frame::MovedOn(_) => FAULTY.contains(from),
        _ => false,
    });
    net
}

/// The usual cast, just as the last of them has closed epoch 1, and that epoch.
pub fn after_first_epoch() -> (Network, EpochCommittee) {
    let mut net = start(eaac(&STAKES), STAKES.len());
    let epoch = close(&mut net);
    (net, epoch)
}

pub fn current(net: &Network) -> EpochCommittee {
    net[0].validator().epoch().clone()
}

/// Runs until everyone has closed the current epoch, and returns it.
pub fn close(net: &mut Network) -> EpochCommittee {
    let epoch = current(net);
    net.run_to_epoch(epoch.number().0 + 1);
    epoch
}

/// When `process` closed `epoch`.
pub fn closed(net: &Network, process: usize, epoch: &EpochCommittee) -> Duration {
    let mut entered = net[process].entered.iter();
    entered.find(|(_, start)| start.epoch.number() == epoch.number().next()).unwrap().0
}

pub fn seat(epoch: &EpochCommittee, who: usize) -> MemberIndex {
    epoch.committee().member(&id(who)).expect("a member")
}

/// The key that `epoch` lists for `who`. One that it made itself is taken from its disk.
fn key_in(net: &Network, epoch: &EpochCommittee, who: usize) -> SecretKey {
    let listed = epoch.members().keys(seat(epoch, who)).unwrap().signing;
    let records = net[who].disk.table(Table::Keys);
    let seeds = records.values().flat_map(|record| record.windows(32));
    let stored = seeds.map(|seed| SecretKey::from_seed(seed.try_into().unwrap()));
    let mut keys = [signing_key(who)].into_iter().chain(stored);
    keys.find(|key| key.public() == listed).expect("the member still has its key")
}

/// A certificate for a log that no process has.
pub fn stray(
    net: &Network,
    epoch: &EpochCommittee,
    round: Round,
    root: u8,
    signers: &[usize],
) -> Certificate {
    stray_with(|who| key_in(net, epoch, who), epoch, round, root, signers)
}

pub fn stray_with(
    key_of: impl Fn(usize) -> SecretKey,
    epoch: &EpochCommittee,
    round: Round,
    root: u8,
    signers: &[usize],
) -> Certificate {
    let (sequence, head) = (Sequence(1000), Head { len: 1000, root: Digest([root; 32]) });
    let checkpoint = Checkpoint { epoch: epoch.number(), sequence, head, closing: None };
    let mut collector = Collector::new(round, epoch, sequence);
    for who in signers {
        let vote = checkpoint.sign(round, epoch, &key_of(*who));
        collector.add(seat(epoch, *who), vote).unwrap();
    }
    collector.certify(&checkpoint).expect("the signers are a quorum")
}

fn fork_in(round: Round, net: &Network, epoch: &EpochCommittee, a: &[usize], b: &[usize]) -> Fork {
    let fork = Fork::new(stray(net, epoch, round, 1, a), stray(net, epoch, round, 2, b));
    fork.verify(epoch).unwrap();
    fork
}

/// Two certificates of votes for one sequence, by these signers.
pub fn fork_by(net: &Network, epoch: &EpochCommittee, a: &[usize], b: &[usize]) -> Fork {
    fork_in(Round::Vote, net, epoch, a, b)
}

/// A proof against the [`GUILTY`] whose certificates are both final.
pub fn conclusive_fork(net: &Network, epoch: &EpochCommittee) -> Fork {
    fork_in(epoch.final_round(), net, epoch, &[0, 1, 4, 5], &[2, 3, 4, 5])
}

/// The same proof with a witness that it does not need, so that it encodes to just under `size` bytes.
pub fn padded(mut fork: Fork, size: usize) -> Fork {
    let hash = postcard::to_stdvec(&Digest::default()).unwrap().len();
    let hashes = (size - postcard::to_stdvec(&fork).unwrap().len()) / hash - 2;
    let proof = ConsistencyProof { path: vec![Digest([7; 32]); hashes] };
    fork.witness = Some(Witness { prefix: Head::empty(), proof });
    fork
}

/// A ruling with the assent of these members, whose keys the test has taken.
pub fn ruling_by(epoch: &EpochCommittee, verdict: Verdict, signers: &[usize]) -> Ruling {
    let message = Verdict::signed_bytes(&verdict.digest(), epoch);
    Ruling { verdict, signatures: signers.iter().map(|who| sign(epoch, *who, &message)).collect() }
}

/// A proof against the [`GUILTY`].
pub fn fork(net: &Network, epoch: &EpochCommittee) -> Fork {
    fork_by(net, epoch, &[0, 1, 4, 5], &[2, 3, 4, 5])
}

/// A proof against all of the [`FAULTY`].
pub fn wider_fork(net: &Network, epoch: &EpochCommittee) -> Fork {
    let fork = fork_by(net, epoch, &[0, 4, 5, 6], &[2, 4, 5, 6]);
    assert_eq!(fork.accused(), FAULTY.map(|who| seat(epoch, who)));
    fork
}

pub fn sign(epoch: &EpochCommittee, who: usize, message: &[u8]) -> (MemberIndex, Signature) {
    (seat(epoch, who), signing_key(who).sign(message))
}

/// The value of the first of `signers`, as relayed by the others.
pub fn testimony(
    epoch: &EpochCommittee,
    proof: &Fork,
    timely: bool,
    signers: &[usize],
) -> Testimony {
    let mut testimony = Testimony { proof: proof.clone(), timely, signatures: Vec::new() };
    let message = testimony.signed_bytes(seat(epoch, signers[0]), epoch);
    testimony.signatures = signers.iter().map(|who| sign(epoch, *who, &message)).collect();
    testimony
}

pub fn tell(net: &mut Network, at: Duration, audience: &[usize], frame: Frame) {
    for to in audience {
        net.inject_at(at, ACCOMPLICE, *to, std::slice::from_ref(&frame));
    }
}

pub fn release(net: &mut Network, at: Duration, audience: &[usize], proof: &Fork) {
    tell(net, at, audience, Frame::Notice(Notice::Proof(Box::new(proof.clone()))));
}

pub fn testify(net: &mut Network, at: Duration, audience: &[usize], testimony: Testimony) {
    tell(net, at, audience, Frame::Notice(Notice::Testimony(Box::new(testimony))));
}

/// Shows `proof` to every correct member now, and runs until they have all gone back.
#[track_caller]
pub fn recover(net: &mut Network, proof: &Fork) {
    let (now, before) = (net.now, net[0].recoveries().len());
    release(net, now, &CORRECT, proof);
    net.run_until(|net| CORRECT.iter().all(|who| net[*who].recoveries().len() > before));
}

pub fn slashed(net: &Network, process: usize) -> Vec<usize> {
    let state = net[process].validator().state();
    (0..OWNER).filter(|who| state.account(&id(*who)).unwrap().is_slashed()).collect()
}

/// The verdicts on `epoch` that correct members have signed.
pub fn assented(net: &Network, epoch: &EpochCommittee) -> BTreeSet<Digest> {
    let correct = net.sent.iter().filter(|sent| CORRECT.contains(&sent.from));
    let digests = correct.filter_map(|sent| match sent.frame {
        Frame::Notice(Notice::Assent(about, _, digest, _)) if about == epoch.number() => {
            Some(digest)
        }
        _ => None,
    });
    digests.collect()
}

/// Runs until the case is over, and checks that `processes` are on one live chain, which went back from
/// the `recovered` epochs by the same verdicts and has slashed exactly the `punished`.
#[track_caller]
pub fn assert_ending(
    net: &mut Network,
    processes: &[usize],
    recovered: &[u64],
    punished: &[usize],
) {
    // Past the last release and the last round.
    net.run_for(DELTA_PRIME * 22);
    let verdicts = |net: &Network, who: usize| -> Vec<_> {
        let rulings = net[who].recoveries();
        rulings.iter().map(|ruling| (ruling.verdict.epoch.0, ruling.verdict.digest())).collect()
    };
    let last = format!("after {:?}", net.now);
    let submitted = net.now;
    net.submit(processes[processes.len() - 1], &last);
    net.run_until(|net| processes.iter().all(|who| net[*who].count(&last) > 0));
    assert!(net.now - submitted < EPOCH * 2, "finality took {:?}", net.now - submitted);
    net.run_until(|net| processes.iter().all(|who| !slashed(net, *who).is_empty()));
    let epoch = net[0].epoch();
    net.run_until(|net| processes.iter().all(|who| net[*who].epoch() > epoch));

    let log: Vec<_> = net[0].log().iter().map(|s| *s.certificate.checkpoint()).collect();
    for who in processes.iter().copied() {
        let epochs: Vec<_> = verdicts(net, who).iter().map(|(epoch, _)| *epoch).collect();
        assert_eq!(epochs, recovered, "the epochs that {who} recovered");
        assert_eq!(verdicts(net, who), verdicts(net, 0), "{who} followed another verdict");
        assert!(!net[who].validator().is_halted(), "{who} is still halted");
        assert_eq!(slashed(net, who), punished, "whom {who} has slashed");
        assert_eq!(net[who].count(&last), 1, "{who} finalized it again");
        let same = net[who].log().iter().zip(&log).all(|(s, c)| s.certificate.checkpoint() == c);
        assert!(same, "{who} has another log");
    }
}

pub fn is_halted(net: &Network, who: usize) -> bool {
    net[who].validator().is_halted()
}

pub fn tell_now(net: &mut Network, audience: &[usize], frame: Frame) {
    let now = net.now;
    tell(net, now, audience, frame);
    net.run_for(DELTA * 3);
}

pub fn notice(proof: &Fork) -> Frame {
    Frame::Notice(Notice::Proof(Box::new(proof.clone())))
}

pub fn with_eaac(mut genesis: Genesis<Ledger>) -> Genesis<Ledger> {
    genesis.params.eaac = Some(DELTA_PRIME);
    genesis
}

pub fn guest(number: u64) -> ValidatorId {
    let mut bytes = [0xff; 32];
    bytes[24..].copy_from_slice(&number.to_be_bytes());
    ValidatorId(bytes)
}

/// The ruling that restarts `forked`, given while the usual cast is in epoch 2.
pub fn restart_of(genesis: &Genesis<Ledger>, forked: u64) -> Ruling {
    let mut net = start(genesis.clone(), STAKES.len());
    let epochs = [close(&mut net), current(&net)];
    let proof = fork(&net, &epochs[forked as usize - 1]);
    recover(&mut net, &proof);
    net[0].recoveries().remove(0)
}
