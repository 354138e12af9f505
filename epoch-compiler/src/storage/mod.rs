//! Durable state: the store that a driver supplies, and the records that are kept in it.

pub(crate) mod archive;
mod disk;
mod store;

pub(crate) use disk::{Disk, Read};
pub use store::{Key, MemoryStore, Store, StoreError, Table};
