//! Verifying and collecting the certificates of checkpoints.

use std::{hint::black_box, rc::Rc};

use certify::{Certificate, Checkpoint, Collector, EpochCommittee, Round, Vote};
use stake::MemberIndex;

use crate::baselines::{self, Keys, Sample};
use crate::{Case, fixture::Fixture};

/// With equal weights, their quorums are 3, 25, 67, 101, 667 and 6,667 signatures.
const SIZES: [usize; 6] = [4, 37, 100, 151, 1000, 10_000];
const CHAIN: u64 = 32;

/// The stakes of each committee, and of the one that signs a chain.
fn committees() -> (Vec<Vec<u128>>, Vec<u128>) {
    let Some(path) = std::env::var_os("POS_BENCH_STAKE") else {
        return (SIZES.map(|size| vec![1; size]).into(), vec![1; 100]);
    };
    let text = std::fs::read_to_string(path).expect("POS_BENCH_STAKE names a text file");
    let number = |word: &str| word.parse::<f64>().expect("POS_BENCH_STAKE holds only numbers");
    let listed: Vec<_> = text.split_whitespace().map(number).collect();
    // Only the shares matter here, so floats will do.
    let total: f64 = listed.iter().sum();
    let stakes = listed.iter().map(|stake| (stake / total * 1e18) as u128);
    let stakes: Vec<_> = stakes.filter(|stake| *stake > 0).collect();
    (vec![stakes.clone()], stakes)
}

/// Everyone's vote, in a random order of arrival, so that each certificate has other signers.
fn arrivals(fixture: &Fixture, checkpoint: &Checkpoint) -> Vec<(MemberIndex, Vote)> {
    let mut votes: Vec<_> = (0..).map(MemberIndex).zip(fixture.votes(checkpoint)).collect();
    fastrand::Rng::with_seed(checkpoint.sequence.0).shuffle(&mut votes);
    votes
}

fn collect(fixture: &Fixture, votes: &[(MemberIndex, Vote)]) -> Certificate {
    let checkpoint = votes[0].1.checkpoint;
    let mut collector = Collector::new(Round::Vote, &fixture.epoch, checkpoint.sequence);
    let certificate = votes.iter().find_map(|(member, vote)| {
        collector.add(*member, *vote).ok()?;
        collector.certify(&checkpoint)
    });
    certificate.expect("the valid votes are a quorum")
}

fn samples(fixture: &Fixture, certificate: &Certificate) -> Vec<Sample> {
    let message = certificate.checkpoint().signed_bytes(Round::Vote, &fixture.epoch);
    let key = |member: MemberIndex| *fixture.keys[member.index()].public().as_bytes();
    certificate.signatures().map(|(member, it)| (key(member), message.clone(), *it)).collect()
}

pub fn cases() -> Vec<Case> {
    let (committees, chain_stakes) = committees();
    committees.iter().flat_map(|stakes| certificate(stakes)).chain(chain(&chain_stakes)).collect()
}

fn certificate(stakes: &[u128]) -> Vec<Case> {
    let fixture = Rc::new(Fixture::new(0, stakes));
    let votes = arrivals(&fixture, &fixture.checkpoint(1));
    let certificate = collect(&fixture, &votes);
    let count = certificate.signatures().count();
    let mut cases = baselines::cases(&samples(&fixture, &certificate), Keys::Known);

    let (epoch, copy) = (fixture.epoch.clone(), certificate.clone());
    let first = Case::new("certificate/first", count, move || {
        let new =
            EpochCommittee::new(epoch.number(), epoch.id(), epoch.members().clone(), Round::Vote);
        black_box(&copy).verify(&new).unwrap();
    });
    let first = first.against(&cases[..1]);
    let epoch = fixture.epoch.clone();
    let verify = move || black_box(&certificate).verify(&epoch).unwrap();
    let verify = Case::new("certificate/verify", count, verify).against(&cases);

    let committee = fixture.epoch.committee();
    let (mut left, wrong) = (committee.thresholds().faulty(), fixture.keys[0].sign(b"wrong"));
    let mut spoiled = votes.clone();
    for (member, vote) in spoiled.iter_mut().step_by(3) {
        if let Some(rest) = left.checked_sub(committee.weight(*member)) {
            (left, vote.signature) = (rest, wrong);
        }
    }
    let [clean, spoiled] =
        [("collect/none-bad", votes), ("collect/third-bad", spoiled)].map(|(name, votes)| {
            let fixture = fixture.clone();
            Case::new(name, count, move || drop(collect(&fixture, black_box(&votes))))
        });
    let (spoiled, clean) = (spoiled.against([&clean]), clean.against([&verify]));
    cases.extend([verify, first, clean, spoiled]);
    cases
}

/// Many certificates under the same keys.
fn chain(stakes: &[u128]) -> [Case; 2] {
    let fixture = Fixture::new(0, stakes);
    let certify = |sequence| collect(&fixture, &arrivals(&fixture, &fixture.checkpoint(sequence)));
    let chain: Vec<_> = (1..=CHAIN).map(certify).collect();
    let dalek = chain.iter().map(|it| baselines::dalek(samples(&fixture, it), Keys::Known));
    let dalek: Vec<_> = dalek.collect();
    let signatures = chain.iter().flat_map(Certificate::signatures).count();
    let case = |id: &str, run| Case { id: id.into(), signatures, run, rivals: vec![] };

    let baseline = case("chain/baseline", Box::new(move || dalek.iter().for_each(|check| check())));
    let verify = move || Certificate::verify_all(black_box(&chain), &fixture.epoch).unwrap();
    [case("chain/verify", Box::new(verify)).against([&baseline]), baseline]
}
