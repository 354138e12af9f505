//! What the tests run on. Identifiers are numbered in the order of their ids, so the lowest member of
//! a committee is its sequencer.

mod audit;
mod cast;
mod disk;
mod network;
mod process;
mod toy;

pub use cast::*;
pub use disk::{Loss, Write};
pub use network::{Fate, Network, Sent};
pub use process::Process;
pub use toy::{ChangedToy, Config, Message, NextToy, RestoringChangedToy, Toy, order, seen};
