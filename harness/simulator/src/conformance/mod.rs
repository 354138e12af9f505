//! The whole conformance kit. It runs a protocol alone through `protocol-kit`, and then compiled in the simulator.

mod measures;

use std::ops::Range;

use protocol_kit::internal::{Finding, breach, responsiveness};
use protocol_kit::{Breach, Rule};
use quit_enhance::Protocol;

use crate::{Catalog, Scenario, Simulator};

/// Checks that `P` keeps the contract of [`Protocol`], with the default seeds of [`Conformance`].
pub fn conform<P: Protocol>(config: P::Config) -> Result<(), Breach> {
    Conformance::<P>::new(config).check()
}

/// Runs a protocol alone and then compiled, through asynchrony, crashes and every generic attack.
///
/// Passing is evidence and not proof: only schedules that the seeds pick are tried, and faulty ids say
/// only what a correct one might say or has said.
pub struct Conformance<P: Protocol> {
    alone: protocol_kit::Conformance<P>,
    compiled: Range<u64>,
}

impl<P: Protocol> Conformance<P> {
    /// The kit, with 1,000 seeds alone and 30 compiled.
    pub fn new(config: P::Config) -> Self {
        Self { alone: protocol_kit::Conformance::new(config), compiled: 0..30 }
    }

    /// The seeds to run the protocol alone with. Each takes a few milliseconds.
    pub fn alone(self, seeds: Range<u64>) -> Self {
        Self { alone: self.alone.seeds(seeds), ..self }
    }

    /// The seeds of [`Scenario::chaos`] to run it compiled with. Each takes a fraction of a second.
    pub fn compiled(self, seeds: Range<u64>) -> Self {
        Self { compiled: seeds, ..self }
    }

    /// Runs everything, and stops at the first breach.
    pub fn check(&self) -> Result<(), Breach> {
        self.check_alone().and_then(|()| self.check_compiled())
    }

    /// Runs only the protocol alone, which is quick.
    pub fn check_alone(&self) -> Result<(), Breach> {
        self.alone.check()
    }

    fn check_compiled(&self) -> Result<(), Breach> {
        let breach = breach::<P>;
        let catalog = self.catalog().map_err(breach(true, 0))?;
        let simulator = Simulator::new(&catalog);
        let sweep = simulator.sweep(
            self.compiled.clone(),
            |seed| Scenario::chaos(&catalog, None, seed),
            |_, _| {},
        );
        let sweep = sweep.map_err(|error| {
            breach(true, self.compiled.start)((Rule::Compiled, error.to_string()))
        })?;
        if let Some((seed, failures)) = sweep.failures.first_key_value() {
            return Err(breach(true, *seed)((
                Rule::Compiled,
                format!("This check failed: {}", failures[0]),
            )));
        }
        if P::SPEC.responsive {
            let latency = |delay, delta| measures::compiled_latency(&simulator, delay, delta);
            responsiveness(latency).map_err(breach(true, 0))?;
        }
        measures::message_complexity(&simulator).map_err(breach(true, 0))
    }

    fn catalog(&self) -> Result<Catalog, Finding> {
        let config =
            postcard::to_stdvec(self.alone.config()).and_then(|bytes| postcard::from_bytes(&bytes));
        Ok(Catalog::new().with::<P>(config.map_err(|cause| (Rule::Encoding, cause.to_string()))?))
    }
}
