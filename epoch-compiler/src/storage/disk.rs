//! Typed records on a [`Store`]. The rest of the crate writes to the store through [`Disk`].
//!
//! A record is a version byte, a postcard value, and the CRC-32 of both (little-endian). A batch is
//! stored in its own encoding, which has a version, and is checked against its digest.

use std::ops::RangeInclusive;

use log_core::{Batch, Digest};
use serde::{Serialize, de::DeserializeOwned};

use zeroize::Zeroizing;

use super::{Key, Records, Store, Table};
use crate::Error;

const VERSION: u8 = 1;

/// No counter can reach this value by counting, so a record that holds a larger one is damaged. A counter that passes
/// this check cannot overflow.
pub(crate) const MAX_COUNTED: u64 = u64::MAX / 2;

/// What is found under a key.
pub(crate) enum Read<T> {
    Intact(T),
    Missing,
    Damaged,
}

impl<T> Read<T> {
    pub fn intact(self) -> Option<T> {
        if let Self::Intact(value) = self { Some(value) } else { None }
    }
}

pub(crate) struct Disk<'a> {
    store: &'a mut dyn Store,
    wrote: bool,
    signed: bool,
}

impl<'a> Disk<'a> {
    pub fn new(store: &'a mut dyn Store) -> Self {
        Self { store, wrote: false, signed: false }
    }

    pub fn store(&self) -> &dyn Records {
        self.store
    }

    /// Whether anything has been written that needs a sync. Ordinary removals do not count, because one that a crash
    /// undoes is simply made again.
    pub fn wrote(&self) -> bool {
        self.wrote
    }

    /// Whether anything has been written that limits which checkpoints this process may sign, or what it may say about a fork.
    pub fn signed(&self) -> bool {
        self.signed
    }

    pub fn write(&mut self, key: Key, value: &impl Serialize) -> Result<(), Error> {
        self.signed |= matches!(key.table, Table::Signer | Table::Cases);
        self.write_unsigned(key, value)
    }

    /// Writes a record that does not count for [`signed`](Self::signed), whatever its table.
    pub fn write_unsigned(&mut self, key: Key, value: &impl Serialize) -> Result<(), Error> {
        let mut bytes =
            postcard::to_extend(value, vec![VERSION]).map_err(|_| Error::Unencodable)?;
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        self.wrote = true;
        Ok(self.store.put(key, bytes.into())?)
    }

    /// Writes a secret, and wipes the temporary buffer so that the store holds the only new copy.
    pub fn write_secret(&mut self, key: Key, secret: &[u8; 32]) -> Result<(), Error> {
        let mut bytes = Zeroizing::new([VERSION; 37]);
        bytes[1..33].copy_from_slice(secret);
        let crc = crc32fast::hash(&bytes[..33]);
        bytes[33..].copy_from_slice(&crc.to_le_bytes());
        self.wrote = true;
        Ok(self.store.put(key, bytes[..].into())?)
    }

    /// Removes a secret. Unlike an ordinary removal, this counts as a write that needs a sync.
    pub fn erase(&mut self, key: Key) -> Result<(), Error> {
        self.wrote = true;
        self.remove(key..=key)
    }

    pub fn write_batch(&mut self, key: Key, batch: &Batch) -> Result<(), Error> {
        self.wrote = true;
        Ok(self.store.put(key, batch.encode())?)
    }

    pub fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), Error> {
        Ok(self.store.remove(range)?)
    }

    /// Removes the records of `table` whose number is less than `number`.
    pub fn remove_before(&mut self, table: Table, number: u64) -> Result<(), Error> {
        number.checked_sub(1).map_or(Ok(()), |last| self.remove(Key::span(table, 0..=last)))
    }
}

impl dyn Records + '_ {
    pub(crate) fn read<T: DeserializeOwned>(&self, key: Key) -> Result<Read<T>, Error> {
        self.read_if(key, |_| true)
    }

    /// Reads a record, and treats it as damaged unless it passes `fits`, even if its checksum is right. Use this for
    /// every record that holds its own sequence, epoch or position, to check that against the key. Callers go from one
    /// record to the next by those numbers.
    pub(crate) fn read_if<T: DeserializeOwned>(
        &self,
        key: Key,
        fits: impl FnOnce(&T) -> bool,
    ) -> Result<Read<T>, Error> {
        let Some(bytes) = self.get(&key)? else { return Ok(Read::Missing) };
        let checked = bytes
            .split_last_chunk()
            .filter(|(body, crc)| crc32fast::hash(body).to_le_bytes() == **crc);
        match checked {
            Some(([VERSION, value @ ..], _)) => Ok(postcard::from_bytes(value)
                .ok()
                .filter(fits)
                .map_or(Read::Damaged, Read::Intact)),
            Some(([version, ..], _)) => Err(Error::Version { key, version: *version }),
            _ => Ok(Read::Damaged),
        }
    }

    /// The batch under `key`, if it is there and has this digest.
    pub(crate) fn read_batch(&self, key: Key, digest: &Digest) -> Result<Option<Batch>, Error> {
        let batch = self.get(&key)?.and_then(|bytes| Batch::decode(bytes).ok());
        Ok(batch.filter(|batch| batch.digest() == *digest))
    }

    pub(crate) fn keys_of(&self, table: Table) -> Result<Vec<Key>, Error> {
        Ok(self.keys(Key::span(table, 0..=u64::MAX))?)
    }
}
