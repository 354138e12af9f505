#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod alone;
mod breach;
#[doc(hidden)]
pub mod internal;
mod mischief;
mod rumours;
mod shadow;
mod supply;
mod trial;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{ops::Range, sync::Arc};

use quit_enhance::Protocol;

use alone::{Alone, Outcome};
pub use breach::{Breach, Rule};
use breach::{Finding, breach};
use internal::{panic_message, responsiveness};
use trial::Trial;

/// Checks that `P`, run alone, keeps the contract of [`Protocol`], with the default seeds of [`Conformance`].
pub fn conform<P: Protocol>(config: P::Config) -> Result<(), Breach> {
    Conformance::<P>::new(config).check()
}

/// Runs a protocol alone, through asynchrony and faulty ids, under a host that does the least that the contract allows.
///
/// Passing is evidence and not proof: only schedules that the seeds pick are tried, and faulty ids say
/// only what a correct one might say or has said.
pub struct Conformance<P: Protocol> {
    config: Arc<P::Config>,
    seeds: Range<u64>,
}

impl<P: Protocol> Conformance<P> {
    /// The kit, with 1,000 seeds.
    pub fn new(config: P::Config) -> Self {
        Self { config: Arc::new(config), seeds: 0..1000 }
    }

    /// The seeds to run the protocol with. Each takes a few milliseconds.
    pub fn seeds(self, seeds: Range<u64>) -> Self {
        Self { seeds, ..self }
    }

    /// The protocol's config, which the simulator needs to run it compiled.
    #[doc(hidden)]
    pub fn config(&self) -> &P::Config {
        &self.config
    }

    /// Runs every seed, checks the claims of the protocol's spec, and stops at the first breach.
    pub fn check(&self) -> Result<(), Breach> {
        for seed in self.seeds.clone() {
            self.try_alone(&Trial::pick(&P::SPEC, seed)).map_err(breach::<P>(false, seed))?;
        }
        if P::SPEC.responsive {
            let latency =
                |delay, delta| Ok(self.try_alone(&Trial::calm(&P::SPEC, delay, delta))?.latency);
            responsiveness(latency).map_err(breach::<P>(false, 0))?;
        }
        Ok(())
    }

    /// Runs a trial twice. If the runs differ, that is the likeliest cause of anything else that broke. The
    /// second run also checks the protocol's save and restore, if it has them.
    fn try_alone(&self, trial: &Trial) -> Result<Outcome, Finding> {
        let run = |with_shadows| {
            let run = AssertUnwindSafe(|| {
                let mut alone = Alone::<P>::new(&self.config, trial, with_shadows);
                (alone.run(), Some(alone.fingerprint.finish()))
            });
            catch_unwind(run)
                .unwrap_or_else(|panic| (Err((Rule::Robustness, panic_message(&panic))), None))
        };
        let ((mut outcome, first), (shadowed, mut second)) = (run(false), run(true));
        if let Err((Rule::Restoring | Rule::Robustness, detail)) = shadowed {
            // A shadow may have cut the second run short. It is to blame only if the protocol is deterministic without it.
            second = run(false).1;
            outcome = outcome.and(Err((Rule::Restoring, detail)));
        }
        let differ = Err((
            Rule::Determinism,
            "Two runs with the same inputs sent or decided different things".into(),
        ));
        if first == second { outcome } else { differ }
            .map_err(|(rule, detail)| (rule, format!("{detail} ({trial}).")))
    }
}
