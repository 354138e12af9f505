//! Runs a scenario in virtual time, in one thread.
//!
//! `run` sets up a `node` for each process and drives the event loop. `events` handles each event, `steps` steps
//! each node's `driver` on its `disk`, `load` schedules the clients, `relaunch` ends a halt, and `ending` decides when to stop.
//! Faulty validators come from `attacks`, `fork` and `dust`. The
//! outputs of correct ones go to the checkers in `check`, and to `audit` and `durability`.

pub(crate) mod attacks;
pub(crate) mod audit;
mod chaos;
mod disk;
mod driver;
mod durability;
mod dust;
mod ending;
mod events;
mod fork;
mod latency;
mod load;
mod node;
pub mod properties;
mod relaunch;
mod run;
pub(crate) mod shared;
mod steps;
mod sweep;
#[cfg(test)]
mod tests;
mod trace;
mod wires;

use std::{path::PathBuf, sync::Arc, time::Duration};

use epoch_compiler::ChainId;
use log_core::Log;

use crate::timeline::Timeline;
use crate::world::{Lineup, Setting, World};
use crate::{Catalog, EpochLength, Event, InputError, Rate, Report, Scenario, check::Observer};
use attacks::Attack;
use run::{Due, Run};
pub use sweep::Sweep;

const DEFAULT_DELTA: Duration = Duration::from_millis(100);

type Predicate = dyn Fn(&ChainId, &Log) -> bool + Send + Sync;

pub(crate) struct Property {
    name: String,
    holds: Box<Predicate>,
}

/// Runs the same `Validator` as everything else does, on virtual time. A scenario's seed fixes the whole
/// run, byte for byte.
#[derive(Clone)]
pub struct Simulator {
    catalog: Catalog,
    properties: Vec<Arc<Property>>,
    trace: bool,
    out: Option<PathBuf>,
}

impl Simulator {
    /// A simulator for these protocols, which checks the built-in [`properties`].
    pub fn new(catalog: &Catalog) -> Self {
        Self { catalog: catalog.clone(), properties: Vec::new(), trace: false, out: None }
            .property("signed", properties::signed)
            .property("no repeats", |_, log| properties::no_repeats(log))
    }

    /// Also checks that `holds` is true of the whole log, whenever an epoch closes and at the end.
    pub fn property(
        mut self,
        name: &str,
        holds: impl Fn(&ChainId, &Log) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.properties.push(Arc::new(Property { name: name.into(), holds: Box::new(holds) }));
        self
    }

    /// Whether to tell of every packet, step and crash, as [`Event::Trace`].
    pub fn trace(self, trace: bool) -> Self {
        Self { trace, ..self }
    }

    /// Where to write the genesis, the certificates and the log.
    pub fn out(self, out: Option<PathBuf>) -> Self {
        Self { out, ..self }
    }

    /// Runs `scenario`, and tells `events` how it goes.
    pub fn run(
        &self,
        scenario: &Scenario,
        events: &mut dyn FnMut(Event),
    ) -> Result<Report, InputError> {
        self.run_recorded(scenario, None, events)
    }

    /// Like [`run`](Self::run), and also records the run on `timeline` if there is one.
    #[doc(hidden)]
    pub fn run_recorded(
        &self,
        scenario: &Scenario,
        timeline: Option<&mut Timeline>,
        events: &mut dyn FnMut(Event),
    ) -> Result<Report, InputError> {
        self.run_prepared(scenario, timeline, events, |_| {})
    }

    /// Lets `prepare` alter the run before it starts.
    fn run_prepared(
        &self,
        scenario: &Scenario,
        timeline: Option<&mut Timeline>,
        events: &mut dyn FnMut(Event),
        prepare: impl FnOnce(&mut Run),
    ) -> Result<Report, InputError> {
        scenario.check()?;
        let faults = &scenario.faults;
        if scenario.rate == Some(Rate::Max) {
            return Err(InputError::setting(
                "rate",
                "nothing limits the speed in virtual time, so give a number",
            ));
        }
        let longest = faults.longest_delay();
        let roomy = faults.wan || faults.bandwidth.is_some();
        let delta = scenario
            .delta
            .unwrap_or(DEFAULT_DELTA.max(longest.unwrap_or_default()) * if roomy { 4 } else { 1 });
        if longest > Some(delta) {
            return Err(InputError::setting(
                if faults.wan { "wan" } else { "delay" },
                "the delay must be at most --delta, which bounds it",
            ));
        }
        let lineup = &Lineup::new(&self.catalog, scenario)?;
        if faults.relaunch && self.out.is_some() {
            let reason = "cannot be used with --relaunch, since no file can prove a relaunch";
            return Err(InputError::setting("out", reason));
        }
        let attack = match faults.attack.as_deref() {
            None if faults.relaunch => Attack::named("leave"),
            name => attacks::find(lineup, name.unwrap_or("silent"))?,
        };
        let epoch_length = scenario.epoch_length.unwrap_or(EpochLength::Full);
        let eaac = scenario.eaac(delta * 600);
        let world_with = |faulty| {
            let forks_expected = attack.splits;
            World::new(
                scenario,
                lineup,
                &Setting { delta, epoch_length, eaac, faulty, forks_expected },
            )
        };
        let faulty = faults.faulty_share(scenario.seed, lineup, |share| {
            world_with(share).is_ok_and(|world| world.can_fork())
        });
        let world = world_with(faulty)?;
        let mut observer = Observer::new(&world, self.out.as_deref(), events)?;
        observer.record_on(timeline);
        observer.note(world.describe());
        if faulty > 0.0 && world.actors[..world.dust.start].iter().all(|actor| !actor.faulty) {
            observer.note("no validator is small enough to be faulty within that share".into());
        }
        let mut run = Run::new(self, scenario, &world, (&lineup.registry, &attack), observer);
        prepare(&mut run);
        run.finish()
    }
}
