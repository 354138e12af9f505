//! The fuzz targets. Each module has a `run`, which panics on a finding, and the `seeds` of its corpus.

mod chain;
mod corpus;
pub mod evidence;
mod forger;
pub mod journal;
mod mutator;
pub mod peer;
pub mod signatures;
pub mod stake_file;

pub use corpus::plant;
pub use mutator::mutate;
