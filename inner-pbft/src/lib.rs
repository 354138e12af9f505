#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod checkpoints;
mod config;
pub mod message;
mod new_view;
mod replica;
mod slot;
mod state;
mod view;
mod view_changes;

pub use config::Config;
pub use replica::Pbft;
