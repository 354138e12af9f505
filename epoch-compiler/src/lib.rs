#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod active;
mod batches;
mod chain;
mod decode;
mod error;
#[cfg(test)]
mod fixture;
mod fork;
mod genesis;
mod io;
mod keyring;
pub mod ledger;
mod net;
mod options;
mod output;
mod pipeline;
mod protocol;
mod relaunch;
mod rules;
mod shared_memory;
mod sizes;
mod stake_function;
mod stall;
mod storage;
mod timing;
mod validator;

pub use batches::Check;
pub use chain::{Join, JoinError, Segment};
pub use error::{Error, Refusal};
pub use genesis::{ChainId, EpochLength, Genesis, GenesisError, Params};
#[doc(hidden)]
pub use net::wire;
pub use net::wire::Packet;
pub use options::{Identity, Limits, Options};
pub use output::{
    Accusation, Damage, EpochStart, Finalized, Output, Pace, Recovery, Unsynced, Warning,
};
pub use pipeline::{Checked, Inbound, Ingress, Parcel, Pipeline, Released, Step};
pub use protocol::{ProtocolChoice, ProtocolError, Registry};
pub use relaunch::{Dropped, RelaunchError, RelaunchPlan, RelaunchTerms};
pub use rules::{ChainRules, UnknownRules};
#[doc(hidden)]
pub use shared_memory::SharedMemory;
pub use stake_function::{Candidate, StakeFunction};
pub use stall::{Absence, Absentee, Stall};
pub use storage::{Archive, BackgroundStore, Key, MemoryStore, Records, Store, StoreError, Table};
pub use storage::{StoreCheckError, StoreRule, check_store};
pub use validator::Validator;
