#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod context;
mod lanes;
pub mod parts;
mod protocol;
mod quit;
mod saved;
mod setup;
#[cfg(feature = "testing")]
pub mod testing;

pub use context::{Context, Effect};
pub use log_core::{Batch, Digest, Hasher, Head};
pub use protocol::{Input, Protocol, Spec, Timer};
pub use quit::Quit;
pub use saved::{Saved, SavedState};
pub use setup::{Authenticator, Keys, Setup, Signature, Signed};
pub use stake::{PermissionedId, Resilience, Roster, Tally, Weight};
