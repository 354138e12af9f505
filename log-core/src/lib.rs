#![doc = include_str!("../README.md")]
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod batch;
pub mod bytes;
mod digest;
mod entry;
mod frontier;
mod log;
mod many;
mod proof;
mod tree;
mod twofold;

pub use batch::{Batch, BatchBuilder, BatchError};
pub use digest::{Digest, Hasher};
pub use entry::{Entry, Hashed, HashedList, Kind, leaf_hash};
pub use frontier::{Frontier, Head, Position};
pub use log::Log;
pub use proof::{ConsistencyProof, DivergenceProof, InclusionProof, ProofError};
pub use tree::Tree;
