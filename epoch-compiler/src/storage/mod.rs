//! Durable state: the store that a driver supplies, and the records that are kept in it.
//!
//! [`store`] is the key-value interface, and [`disk`] puts typed, checksummed records on it. [`archive`] and [`leaves`]
//! are the records of the certified log, [`reader`] is the public way to read them, and [`retention`] prunes them.

pub(crate) mod archive;
mod conformance;
mod disk;
pub(crate) mod leaves;
mod reader;
mod retention;
mod save;
mod spilled;
mod store;
mod syncs;

pub use conformance::{StoreCheckError, StoreRule, check_store};
pub(crate) use disk::{Disk, MAX_COUNTED, Read};
pub use reader::Archive;
pub(crate) use retention::{Beginning, prune_certificates};
pub(crate) use save::{DEFAULT_SAVE_INTERVAL, SaveFormat, SaveSchedule, WORK_PER_ITEM};
pub(crate) use spilled::Spilled;
pub use store::{BackgroundStore, Key, MemoryStore, Records, Store, StoreError, Table};
pub(crate) use syncs::{Needed, Owed};
