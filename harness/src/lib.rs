#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod cli;
mod page;
mod stakes;
mod threads;

pub use cli::main;
#[doc(inline)]
pub use simulator::{
    Breach, Catalog, Churn, Claim, Conformance, EpochLength, EpochSummary, Event, Failure, Faults,
    Forks, Handover, InputError, Latency, Means, Offender, Rate, Report, Rule, Scenario, Schemer,
    Simulated, Simulator, Sweep, Traffic, Verification, Wrapped, conform, properties, verify,
};
#[doc(inline)]
pub use stake_file::{DecimalMark, StakeHints};
pub use stakes::StakeFile;
pub use threads::run;
