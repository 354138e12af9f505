//! Running many seeds, on all cores.

use std::ops::Range;
use std::{collections::BTreeMap, fmt};

use parking_lot::Mutex;
use serde::Serialize;

use crate::{Failure, InputError, Scenario, Simulator};

/// The outcome of many runs. It serializes as `--json` prints it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Sweep {
    /// Whether every check held in every run.
    pub ok: bool,
    /// How many there were.
    pub runs: u64,
    /// The seeds of those in which one did not, in order.
    pub failed_seeds: Vec<u64>,
    /// What failed in each.
    pub failures: BTreeMap<u64, Vec<Failure>>,
}

impl Simulator {
    /// Runs the scenario that `make` gives for each seed, on all cores, and calls `done` after each.
    pub fn sweep(
        &self,
        seeds: Range<u64>,
        make: impl Fn(u64) -> Result<Scenario, InputError> + Sync,
        done: impl Fn(u64, &[Failure]) + Sync,
    ) -> Result<Sweep, InputError> {
        let runs = seeds.end.saturating_sub(seeds.start);
        let (seeds, failures) = (Mutex::new(seeds), Mutex::new(BTreeMap::new()));
        let work = || loop {
            let Some(seed) = seeds.lock().next() else { return Ok::<(), InputError>(()) };
            let report = make(seed).and_then(|scenario| self.run(&scenario, &mut drop));
            let report = report.inspect_err(|_| *seeds.lock() = 0..0)?;
            done(seed, &report.failures);
            failures.lock().extend((!report.ok).then_some((seed, report.failures)));
        };
        std::thread::scope(|scope| {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
            let mut joined = workers.into_iter().map(|worker| worker.join());
            joined.try_for_each(|result| {
                result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })?;
        let failures = failures.into_inner();
        Ok(Sweep {
            ok: failures.is_empty(),
            runs,
            failed_seeds: failures.keys().copied().collect(),
            failures,
        })
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} of {} seeds passed", self.runs - self.failed_seeds.len() as u64, self.runs)
    }
}
