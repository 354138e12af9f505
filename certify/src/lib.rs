#![doc = include_str!("../README.md")]
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod batch;
#[cfg(feature = "bls")]
pub mod bls;
mod certificate;
mod certified;
mod checkpoint;
mod collector;
mod conflict;
mod epoch;
mod evidence;
mod keys;
mod light;
mod members;
pub mod quorum;
mod relaunch;
mod ruling;

pub use certificate::{Certificate, CertificateError};
pub use certified::CertifiedLog;
pub use checkpoint::{Checkpoint, Round, Sequence, Vote};
pub use collector::{Collector, VoteError};
pub use conflict::{Conflict, Witness};
pub use epoch::{Epoch, EpochCommittee, EpochId, Purpose, SignatureCache, Signed, Succession};
pub use evidence::{Evidence, EvidenceError, Fork, Guilt};
pub use keys::{KeyError, PublicKey, SecretKey, Signature, ValidatorId};
pub use light::{ExtendError, LightClient, Transition};
pub use members::{MemberKeys, Members, MissingKeys};
pub use relaunch::Relaunch;
pub use ruling::{Ruling, RulingError, RulingOutcome, Verdict};
