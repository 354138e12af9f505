#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod catalog;
mod check;
mod cli;
mod error;
mod export;
mod random;
mod report;
mod scenario;
mod stake_file;
mod text_file;
mod threads;
mod world;

pub use catalog::Catalog;
pub use check::{Claim, Failure};
pub use cli::main;
pub use error::InputError;
pub use report::{EpochSummary, Event, Handover, Latency, Report};
pub use scenario::{Churn, EpochLength, Rate, Scenario};
pub use stake_file::StakeFile;
pub use threads::run;
