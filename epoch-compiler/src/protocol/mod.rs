//! The inner protocols, as the rest of this crate sees them.
//!
//! A [`ProtocolChoice`] is what the chain has agreed to run. The [`Registry`] turns it into an [`Engine`], which runs it
//! with its types erased. Nothing else in this crate is generic over a protocol.

mod apportion;
mod choice;
mod engine;
mod registry;
mod seats;
#[cfg(test)]
mod tests;

pub use choice::ProtocolChoice;
pub(crate) use engine::{EVERY_ID, Emitted, Engine, IdRange};
pub(crate) use registry::Runnable;
pub use registry::{ProtocolError, Registry};
pub(crate) use seats::Seats;
