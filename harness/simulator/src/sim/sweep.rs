//! Running many seeds, on all cores.

use std::ops::Range;
use std::{collections::BTreeMap, fmt};

use parking_lot::Mutex;
use serde::Serialize;

use crate::{Claim, Failure, InputError, Report, Scenario, Simulator, faults::is_zero};

/// The outcome of many runs. It serializes as `--json` prints it.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
#[must_use = "a run that fails a check is not an error; look at `ok`"]
pub struct Sweep {
    /// Whether every check held in every run.
    pub ok: bool,
    /// How many there were.
    pub runs: u64,
    /// The seeds of those in which one did not, in order.
    pub failed_seeds: Vec<u64>,
    /// What failed in each.
    pub failures: BTreeMap<u64, Vec<Failure>>,
    /// How many runs had a fork.
    pub forked_runs: u64,
    /// The forks of all runs.
    pub forks: usize,
    /// The least share of a committee's weight that any of them proved guilty.
    pub guilty_share: f64,
    /// The correct validators accused in all runs.
    pub correct_accused: usize,
    /// The recoveries of all runs.
    pub recoveries: usize,
    /// How many runs of the `fork` attack had no fork, and so show nothing about forks.
    pub unforked_runs: u64,
    /// How many runs ended with a correct process halted.
    pub halted_runs: u64,
    /// How many runs had a relaunch.
    #[serde(skip_serializing_if = "is_zero")]
    pub relaunched_runs: u64,
}

impl Simulator {
    /// Runs the scenario that `make` gives for each seed, on all cores, and calls `done` after each.
    pub fn sweep(
        &self,
        seeds: Range<u64>,
        make: impl Fn(u64) -> Result<Scenario, InputError> + Sync,
        done: impl Fn(u64, &[Failure]) + Sync,
    ) -> Result<Sweep, InputError> {
        let (seeds, sweep) =
            (Mutex::new(seeds), Mutex::new(Sweep { ok: true, ..Sweep::default() }));
        let work = || loop {
            let Some(seed) = seeds.lock().next() else { return Ok::<(), InputError>(()) };
            let run =
                make(seed).and_then(|scenario| Ok((self.run(&scenario, &mut drop)?, scenario)));
            let (report, scenario) = run.inspect_err(|_| *seeds.lock() = 0..0)?;
            done(seed, &report.failures);
            sweep.lock().add(seed, &scenario, report);
        };
        std::thread::scope(|scope| {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
            let mut joined = workers.into_iter().map(|worker| worker.join());
            joined.try_for_each(|result| {
                result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })?;
        Ok(sweep.into_inner())
    }
}

impl Sweep {
    fn add(&mut self, seed: u64, scenario: &Scenario, report: Report) {
        let Report { ok, failures, forks, simulated, checked, .. } = report;
        self.runs += 1;
        if !ok {
            self.ok = false;
            self.failed_seeds
                .insert(self.failed_seeds.partition_point(|failed| *failed < seed), seed);
            self.failures.insert(seed, failures);
        }
        if forks.forks > 0 {
            let least = if self.forked_runs == 0 { forks.guilty_share } else { self.guilty_share };
            (self.forked_runs, self.guilty_share) =
                (self.forked_runs + 1, least.min(forks.guilty_share));
        } else if scenario.faults.is_fork_attack() {
            self.unforked_runs += 1;
        }
        if simulated.is_some_and(|simulated| simulated.halted > 0) {
            self.halted_runs += 1;
        }
        self.relaunched_runs += u64::from(checked.contains(&Claim::Relaunch));
        self.forks += forks.forks;
        self.correct_accused += forks.correct_accused;
        self.recoveries += forks.recoveries;
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { runs, forked_runs, forks, recoveries, guilty_share, .. } = self;
        write!(f, "{} of {runs} seeds passed", runs - self.failed_seeds.len() as u64)?;
        if *forks > 0 {
            write!(
                f,
                "\n{forked_runs} forked: {forks} forks, each naming at least {:.1}% of the weight, and {recoveries} recoveries",
                guilty_share * 100.0
            )?;
        }
        if self.relaunched_runs > 0 {
            write!(f, "\n{} were relaunched", self.relaunched_runs)?;
        }
        if self.halted_runs > 0 {
            write!(f, "\n{} ended halted", self.halted_runs)?;
        }
        if self.unforked_runs > 0 {
            write!(f, "\nin {} the attack made no fork", self.unforked_runs)?;
        }
        Ok(())
    }
}
