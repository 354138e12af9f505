//! The checkers. They sit outside the validators, and see only what correct processes output.
//!
//! A driver (the simulator, or the threads of `harness`) gives each output to the `Observer`. That passes it to the
//! checkers of consistency, transactions and accountability, and collects their failures for the report.

mod accountability;
mod branches;
mod claims;
mod consistency;
mod growth;
mod latencies;
mod observer;
pub(crate) mod signature_cache;
#[cfg(test)]
mod tests;
mod transactions;

pub use claims::{Claim, Failure};
pub(crate) use consistency::Consistency;
pub use observer::Observer;
