//! Real processes, on loopback ports that `init` bound for them.

mod abuse;
mod api;
mod client;
mod cluster;
mod commands;
mod damage;
mod forge;
mod forks;
mod formats;
mod guest;
mod survival;
