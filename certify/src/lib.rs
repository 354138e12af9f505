#![doc = include_str!("../README.md")]
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod certificate;
mod certified;
mod checkpoint;
mod collector;
mod epoch;
mod equation;
mod keys;
mod members;

pub use certificate::{Certificate, CertificateError};
pub use certified::{CertifiedLog, ExtendError};
pub use checkpoint::{Checkpoint, Sequence, Vote};
pub use collector::{Collector, VoteError};
pub use epoch::{Claim, Epoch, EpochCommittee, EpochId, Purpose, Succession, Verdicts};
pub use keys::{KeyError, PublicKey, SecretKey, Signature, ValidatorId};
pub use members::{MemberKeys, Members, MissingKeys};
