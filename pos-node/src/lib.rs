#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod api;
mod budget;
mod cli;
mod config;
mod driver;
mod error;
mod files;
mod home;
mod keys;
mod net;
mod node;
mod serve;
mod store;

pub use node::{Application, Node};
