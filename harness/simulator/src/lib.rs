#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod catalog;
mod check;
mod conformance;
mod error;
mod export;
mod faults;
mod report;
mod scenario;
mod scenario_file;
mod sim;
#[doc(hidden)]
pub mod timeline;
mod verify;
mod versioned;
mod world;

pub use catalog::Catalog;
pub use check::{Claim, Failure};
pub use conformance::{Conformance, conform};
pub use error::InputError;
pub use faults::Faults;
pub use protocol_kit::{Breach, Rule};
pub use report::{EpochSummary, Event, Forks, Handover, Latency, Report, Simulated, Traffic};
pub use scenario::{Churn, EpochLength, Rate, Scenario};
pub use sim::attacks::{Means, Schemer, Wrapped};
pub use sim::{Simulator, Sweep, properties};
pub use verify::{Offender, Verification, verify};

/// What `harness` needs to run a scenario on threads, with the same chain, clients and checkers as the simulator.
///
/// It is not part of the public API, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::check::Observer;
    pub use crate::sim::attacks::FORK;
    pub use crate::world::client::{Client, identify};
    pub use crate::world::{Lineup, Setting, Treasurer, World};
}
