#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod config;
mod future_heights;
mod height;
mod machine;
pub mod message;
mod round;
mod state;

pub use config::Config;
pub use machine::Tendermint;
