//! The hot paths, beside other crates' checks of the same signatures.
//!
//! Members have equal weights, unless `POS_BENCH_STAKE` names a file with a bare list of stakes. Each benchmark is named
//! for its number of signatures. The argument `ratios` prints only how they compare, and a second argument picks the
//! benchmarks whose names contain it.

mod baselines;
#[cfg(feature = "bls")]
mod bls;
mod certificates;
#[path = "../../tests/certify/fixture.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod fixture;
mod transactions;

use std::time::Instant;

use criterion::{Criterion, Throughput};

/// One benchmark.
struct Case {
    id: String,
    signatures: usize,
    run: Box<dyn Fn()>,
    /// The ids of the cases that `ratios` compares this one with.
    rivals: Vec<String>,
}

impl Case {
    /// The case with the id `name/signatures`.
    fn new(name: &str, signatures: usize, run: impl Fn() + 'static) -> Self {
        Self { id: format!("{name}/{signatures}"), signatures, run: Box::new(run), rivals: vec![] }
    }

    fn against<'a>(self, rivals: impl IntoIterator<Item = &'a Self>) -> Self {
        Self { rivals: rivals.into_iter().map(|rival| rival.id.clone()).collect(), ..self }
    }

    /// The seconds that one run takes, once the caches are warm.
    fn time(&self) -> f64 {
        (self.run)();
        let started = Instant::now();
        (0..4).for_each(|_| (self.run)());
        started.elapsed().as_secs_f64() / 4.0
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Criterion times one thing after another, so on a shared machine its ratios drift. Here the two take turns for a second.
fn print_ratio(case: &Case, rival: &Case) {
    let (started, mut times) = (Instant::now(), Vec::new());
    while times.len() < 9 || started.elapsed().as_secs() < 1 {
        times.push((case.time(), rival.time()));
    }
    let micros = 1e6 * median(times.iter().map(|(ours, _)| *ours).collect());
    let ratio = median(times.iter().map(|(ours, theirs)| theirs / ours).collect());
    let (factor, how) = if ratio >= 1.0 { (ratio, "fast") } else { (1.0 / ratio, "long") };
    println!("{:<26} {micros:>8.1} µs {factor:>6.2}× as {how} as {}", case.id, rival.id);
}

fn main() {
    let mut cases = certificates::cases();
    cases.extend(transactions::cases());
    #[cfg(feature = "bls")]
    cases.extend(bls::cases());

    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if words.first().is_some_and(|word| word == "ratios") {
        println!(
            "The lanes are {}.",
            if certify::batch::uses_lanes() { "in use" } else { "not in use" }
        );
        for case in cases.iter().filter(|case| words[1..].iter().all(|word| case.id.contains(word)))
        {
            let rivals = cases.iter().filter(|rival| case.rivals.contains(&rival.id));
            rivals.for_each(|rival| print_ratio(case, rival));
        }
        return;
    }
    let mut criterion = Criterion::default().configure_from_args();
    for case in &cases {
        let (group, name) = case.id.split_once('/').expect("an id has at least two parts");
        let mut group = criterion.benchmark_group(group);
        group.throughput(Throughput::Elements(case.signatures as u64));
        group.bench_function(name, |bencher| bencher.iter(&case.run));
    }
    criterion.final_summary();
}
