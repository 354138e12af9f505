//! Real nodes, as processes and inside this one, on loopback ports that `init` bound for them.

mod abuse;
mod api;
mod client;
mod cluster;
mod commands;
mod damage;
mod disk_store;
mod forge;
mod forks;
mod formats;
mod guest;
mod joining;
mod library;
mod linked_guest;
mod relaunch;
mod stalls;
mod survival;
