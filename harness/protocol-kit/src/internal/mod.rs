//! The parts of the kit that the `simulator` crate shares: seeded randomness, virtual time and the network model.
//!
//! They are not part of the public API, and may change in any release.

mod agenda;
mod panic;
pub mod random;
mod responsiveness;
mod short;
mod weather;
mod wide_area;

pub use crate::breach::{Finding, breach};
pub use agenda::Agenda;
pub use panic::panic_message;
pub use responsiveness::{DELAY, DELTA, responsiveness};
pub use short::ShortDuration;
pub use weather::{Cut, Network, Weather};
pub use wide_area::LONGEST_WIDE_AREA_DELAY;
