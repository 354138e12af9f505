#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

// Each group of modules uses only the groups below it.

// The two ways in: the command line, and a node inside another program.
mod cli;
mod running;

// The parts of a running node. `api` and `driver` both use `net`, and reach each other only through
// `mailbox`.
mod api;
mod driver;
mod net;
mod service;

// The node's folder.
mod config;
mod home;
mod keys;
mod relaunches;
mod store;

// What the parts share.
mod budget;
mod error;
mod files;
mod mailbox;
mod metrics;
mod node;
mod stall;
mod status;

pub use error::Error;
pub use node::{Application, Node};
pub use running::{Handle, NodeBuilder, Pending, Receipt, RunningNode};
pub use service::{LogEntry, RequestError};
pub use status::{Rollback, Status};
pub use store::DiskStore;
