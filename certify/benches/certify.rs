//! The hot paths, beside ed25519-dalek's own batch check of the same signatures.
#![allow(missing_docs, reason = "criterion's macros make undocumented functions")]

#[path = "../tests/certify/fixture.rs"]
mod fixture;

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use ed25519_dalek::{Signature, VerifyingKey, verify_batch};
use fixture::Fixture;

/// Committees of equal members whose quorums are 3, 25, 67, 101 and 667 signatures.
const SIZES: [usize; 5] = [4, 37, 100, 151, 1000];

fn certificates(c: &mut Criterion) {
    for size in SIZES {
        let fixture = Fixture::new(0, &vec![1; size]);
        let checkpoint = fixture.checkpoint(1);
        let certificate = fixture.certify(&checkpoint);
        let (keys, signatures): (Vec<_>, Vec<_>) = certificate
            .signatures()
            .map(|(member, signature)| {
                let key =
                    VerifyingKey::from_bytes(fixture.keys[member.index()].public().as_bytes());
                (key.unwrap(), Signature::from_bytes(&signature.0))
            })
            .unzip();
        let (count, message) = (keys.len(), checkpoint.signed_bytes(&fixture.epoch));
        let messages = vec![&message[..]; count];
        c.bench_function(&format!("baseline/dalek-batch/{count}"), |b| {
            b.iter(|| verify_batch(&messages, black_box(&signatures), &keys).unwrap());
        });
        c.bench_function(&format!("certificate/verify/{count}"), |b| {
            b.iter(|| black_box(&certificate).verify(&fixture.epoch).unwrap());
        });

        let mut votes = fixture.votes(&checkpoint);
        c.bench_function(&format!("collect/none-bad/{count}"), |b| {
            b.iter(|| fixture.collect(&checkpoint, black_box(&votes)).unwrap());
        });
        (0..size - count).for_each(|bad| votes[bad * 3].signature = votes[1].signature);
        c.bench_function(&format!("collect/third-bad/{count}"), |b| {
            b.iter(|| fixture.collect(&checkpoint, black_box(&votes)).unwrap());
        });
    }
}

criterion_group!(benches, certificates);
criterion_main!(benches);
