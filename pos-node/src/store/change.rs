//! The values that the store holds, and the changes to them.
//!
//! These types are also formats: the write-ahead log holds encoded [`Change`]s, and the index holds
//! encoded [`Value`]s.

use std::sync::Arc;

use epoch_compiler::Key;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

/// Where a large value is in the payload files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Place {
    pub file: u64,
    pub offset: u64,
    pub len: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Value {
    Inline(#[serde(with = "log_core::bytes")] Arc<[u8]>),
    Payload(Place),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Change {
    Put(#[serde(with = "self")] Key, Value),
    /// Removes the range from the first key to the second, including both.
    Remove(#[serde(with = "self")] Key, #[serde(with = "self")] Key),
}

fn serialize<S: Serializer>(key: &Key, out: S) -> Result<S::Ok, S::Error> {
    log_core::bytes::serialize(&key.to_bytes(), out)
}

fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Key, D::Error> {
    Key::from_bytes(&log_core::bytes::deserialize(input)?)
        .ok_or_else(|| D::Error::custom("unknown table"))
}
