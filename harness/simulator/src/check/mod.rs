//! The checkers. They sit outside the validators, and see only what correct processes output.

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
