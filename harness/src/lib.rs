#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod catalog;
mod check;
mod cli;
mod conformance;
mod error;
mod export;
mod faults;
mod page;
mod panic;
mod printable;
mod random;
mod report;
mod scenario;
mod scenario_file;
mod sim;
mod stake_file;
mod text_file;
mod threads;
mod timeline;
mod verify;
mod versioned;
mod world;

pub use catalog::Catalog;
pub use check::{Claim, Failure};
pub use cli::main;
pub use conformance::{Breach, Conformance, Rule, conform};
pub use error::InputError;
pub use faults::Faults;
pub use report::{EpochSummary, Event, Forks, Handover, Latency, Report, Simulated, Traffic};
pub use scenario::{Churn, EpochLength, Rate, Scenario};
pub use sim::attacks::{Means, Schemer, Wrapped};
pub use sim::{Simulator, Sweep, properties};
pub use stake_file::{DecimalMark, StakeFile, StakeHints};
pub use threads::run;
pub use verify::{Offender, Verification, verify};
