//! The hot paths, on generated stake with a long tail.
#![allow(missing_docs, reason = "criterion's macros make undocumented functions")]

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use stake::*;

type Id = [u8; 32];

fn stakes(validators: u32) -> Vec<(Id, Stake)> {
    let mut rng = fastrand::Rng::with_seed(1);
    let stake = |rank| Stake(100_000_000 / u128::from(rank));
    (1..=validators).map(|rank| (std::array::from_fn(|_| rng.u8(..)), stake(rank))).collect()
}

fn committee(stakes: &[(Id, Stake)], mapping: Mapping) -> Committee<Id> {
    map_stake(&Distribution::new(stakes.iter().copied()).unwrap(), &Rules::new(mapping)).unwrap()
}

fn building(c: &mut Criterion) {
    for validators in [4, 100, 10_000, 100_000] {
        let stakes = stakes(validators);
        c.bench_function(&format!("committee/build/{validators}"), |b| {
            b.iter(|| committee(black_box(&stakes), Mapping::PerUnit));
        });
        let weighted = committee(&stakes, Mapping::Weighted);
        c.bench_function(&format!("roster/build/{validators}"), |b| {
            b.iter(|| Roster::new(black_box(&weighted), 1));
        });
    }
}

fn lookups(c: &mut Criterion) {
    let mut group = c.benchmark_group("lookup");
    for validators in [4, 100, 10_000] {
        let stakes = stakes(validators);
        let per_unit = committee(&stakes, Mapping::PerUnit);
        let roster = Roster::new(&committee(&stakes, Mapping::Weighted), 1);
        let mut rng = fastrand::Rng::with_seed(2);
        let name = |what| BenchmarkId::new(what, validators);
        group.bench_function(name("member"), |b| {
            b.iter(|| per_unit.member(&stakes[rng.usize(..stakes.len())].0));
        });
        group.bench_function(name("owner"), |b| {
            b.iter(|| per_unit.owner(PermissionedId(rng.u32(..per_unit.id_count()))));
        });
        group.bench_function(name("leader"), |b| b.iter(|| roster.leader(rng.u64(..))));
        group.bench_function(name("tally-everyone"), |b| {
            b.iter(|| {
                let mut tally = roster.tally();
                roster.ids().for_each(|id| _ = tally.add(&roster, black_box(id)));
                tally.weight()
            });
        });
    }
}

criterion_group!(benches, building, lookups);
criterion_main!(benches);
