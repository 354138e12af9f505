//! The hot paths, beside ed25519-dalek's own batch check of the same signatures.
//!
//! Members have equal weights, unless `POS_BENCH_STAKE` names a file with a bare list of stakes. Each
//! benchmark is named for its number of signatures. The argument `ratios` prints only how they compare.
#![allow(missing_docs, reason = "criterion's macros make undocumented functions")]

#[path = "../tests/certify/fixture.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod fixture;

use std::{hint::black_box, time::Instant};

use certify::{Certificate, Checkpoint, Collector, Round, Vote};
use criterion::{Criterion, Throughput, criterion_group};
use ed25519_dalek::{Signature, VerifyingKey, verify_batch};
use fixture::Fixture;
use stake::MemberIndex;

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

/// What ed25519-dalek takes to check `certificate`.
fn baseline(fixture: &Fixture, certificate: &Certificate) -> impl Fn() + use<> {
    let parse = |(member, signature): (MemberIndex, &certify::Signature)| {
        let key = VerifyingKey::from_bytes(fixture.keys[member.index()].public().as_bytes());
        (key.unwrap(), Signature::from_bytes(&signature.0))
    };
    let (keys, signatures): (Vec<_>, Vec<_>) = certificate.signatures().map(parse).unzip();
    let message = certificate.checkpoint().signed_bytes(Round::Vote, &fixture.epoch);
    move || verify_batch(&vec![&message[..]; keys.len()], black_box(&signatures), &keys).unwrap()
}

fn certificates(c: &mut Criterion) {
    for stakes in committees().0 {
        let fixture = Fixture::new(0, &stakes);
        let mut votes = arrivals(&fixture, &fixture.checkpoint(1));
        let certificate = collect(&fixture, &votes);
        let (count, dalek) = (certificate.signatures().count(), baseline(&fixture, &certificate));

        c.bench_function(&format!("baseline/dalek-batch/{count}"), |b| b.iter(&dalek));
        c.bench_function(&format!("certificate/verify/{count}"), |b| {
            b.iter(|| black_box(&certificate).verify(&fixture.epoch).unwrap());
        });
        c.bench_function(&format!("collect/none-bad/{count}"), |b| {
            b.iter(|| collect(&fixture, black_box(&votes)));
        });
        let committee = fixture.epoch.committee();
        let (mut left, wrong) = (committee.thresholds().faulty(), fixture.keys[0].sign(b"wrong"));
        for (member, vote) in votes.iter_mut().step_by(3) {
            if let Some(rest) = left.checked_sub(committee.weight(*member)) {
                (left, vote.signature) = (rest, wrong);
            }
        }
        c.bench_function(&format!("collect/third-bad/{count}"), |b| {
            b.iter(|| collect(&fixture, black_box(&votes)));
        });
    }
}

/// Certificates under the same keys, and what ed25519-dalek takes to check them all.
fn new_chain() -> (Fixture, Vec<Certificate>, impl Fn()) {
    let fixture = Fixture::new(0, &committees().1);
    let certify = |sequence| collect(&fixture, &arrivals(&fixture, &fixture.checkpoint(sequence)));
    let chain: Vec<_> = (1..=CHAIN).map(certify).collect();
    let dalek: Vec<_> = chain.iter().map(|certificate| baseline(&fixture, certificate)).collect();

    (fixture, chain, move || dalek.iter().for_each(|check| check()))
}

fn chain(c: &mut Criterion) {
    let (fixture, chain, dalek) = new_chain();
    let mut group = c.benchmark_group("chain");
    let signatures = chain.iter().flat_map(Certificate::signatures).count();
    group.throughput(Throughput::Elements(signatures as u64));
    group.bench_function("baseline", |b| b.iter(&dalek));
    group.bench_function("verify", |b| {
        b.iter(|| Certificate::verify_all(black_box(&chain), &fixture.epoch).unwrap());
    });
}

/// The median of how many times as fast `ours` is as `theirs`, when the two take turns for a second.
fn ratio(theirs: impl Fn(), ours: impl Fn()) -> f64 {
    let time = |work: &dyn Fn()| {
        let started = Instant::now();
        (0..4).for_each(|_| work());
        started.elapsed().as_secs_f64()
    };
    let (started, mut ratios) = (Instant::now(), Vec::new());
    while ratios.len() < 9 || started.elapsed().as_secs() < 1 {
        ratios.push(time(&theirs) / time(&ours));
    }
    ratios.sort_by(f64::total_cmp);
    ratios[ratios.len() / 2]
}

/// Criterion times one thing after another, so on a shared machine its ratios drift. These do not.
fn ratios() {
    for stakes in committees().0 {
        let fixture = Fixture::new(0, &stakes);
        let votes = arrivals(&fixture, &fixture.checkpoint(1));
        let certificate = collect(&fixture, &votes);
        let verify = || black_box(&certificate).verify(&fixture.epoch).unwrap();
        let (faster, slower) = (
            ratio(baseline(&fixture, &certificate), verify),
            ratio(|| drop(collect(&fixture, &votes)), verify),
        );
        let count = certificate.signatures().count();
        println!(
            "{count:>5} signatures: {faster:.2}× as fast as the baseline; collecting takes {slower:.2}× as long"
        );
    }
    let (fixture, chain, dalek) = new_chain();
    let verify = || Certificate::verify_all(black_box(&chain), &fixture.epoch).unwrap();
    println!("a chain of {CHAIN}: {:.2}× as fast as the baseline", ratio(dalek, verify));
}

criterion_group!(benches, certificates, chain);

fn main() {
    if std::env::args().any(|word| word == "ratios") {
        return ratios();
    }
    benches();
    Criterion::default().configure_from_args().final_summary();
}
