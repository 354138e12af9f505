//! The key-value store that a driver supplies.
//!
//! The validator does no I/O of its own, and keeps all durable state in a [`Store`]. This module defines that trait,
//! its keys, and an implementation in memory.

use std::{collections::BTreeMap, fmt, ops::RangeInclusive, sync::Arc};

use log_core::Digest;
use zeroize::Zeroize;

/// A failure of the medium, such as a full disk.
pub type StoreError = std::io::Error;

/// The kinds of record. A store may keep each kind in its own way. Only [`Signer`](Self::Signer) and
/// [`Keys`](Self::Keys) need special care, and no kind that a later release adds will need any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
#[repr(u8)]
pub enum Table {
    /// The state at the start of the last three epochs, by epoch, and at a recent checkpoint of this one.
    Epochs,
    /// Each epoch's committee. Only a recovery or a relaunch removes one.
    Committees,
    /// Certificates, by sequence. A recovery removes those that it undoes. Pruning removes old ones, except those that
    /// close an epoch.
    Segments,
    /// The log's batches, by sequence and index within the segment. A recovery or pruning removes some.
    LogBatches,
    /// This process's own batches that are not final yet, in order of arrival: its clients' transactions, and evidence.
    Pool,
    /// How far this process has signed. Never restore it from a backup.
    Signer,
    /// The last save of the inner protocol in this epoch, if there is one, and its inputs since.
    Journal,
    /// The batches that the journal, the save or an unacknowledged message names.
    JournalBatches,
    /// Protocol messages that do not fit in memory: those that a peer has left unacknowledged, and those that a peer has
    /// sent beyond its share.
    Outbox,
    /// In EAAC mode, certificates of votes for checkpoints that are not final yet.
    Unconfirmed,
    /// The proofs of forks, with the testimonies and assents about each.
    Cases,
    /// How forks ended. Only a relaunch removes one.
    Rulings,
    /// Under key erasure, secret signing keys. Removing one must wipe it from the medium, and from backups.
    Keys,
    /// The ids of the log's entries, by the position at which each run of them ends.
    Leaves,
    /// The proofs of guilt that this process has seen. Never removed.
    Evidence,
    /// The relaunches that the log has crossed, by the epoch that each opened.
    Relaunches,
}

/// Every table, at the index that its encoding has.
const TABLES: [Table; 16] = {
    use Table::*;
    [
        Epochs,
        Committees,
        Segments,
        LogBatches,
        Pool,
        Signer,
        Journal,
        JournalBatches,
        Outbox,
        Unconfirmed,
        Cases,
        Rulings,
        Keys,
        Leaves,
        Evidence,
        Relaunches,
    ]
};

/// The name of a record. Keys are ordered by their fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// The kind of record.
    pub table: Table,
    /// What the table's records are ordered by, such as an epoch, a sequence or a position.
    pub number: u64,
    /// Distinguishes the records that have the same table and number.
    pub part: Digest,
}

impl Key {
    /// The length of its encoding.
    pub const SIZE: usize = 41;

    /// Encodes the key. Encodings sort in the same order as keys, and later versions keep this format.
    pub fn to_bytes(&self) -> [u8; Self::SIZE] {
        let mut bytes = [self.table as u8; Self::SIZE];
        bytes[1..9].copy_from_slice(&self.number.to_be_bytes());
        bytes[9..].copy_from_slice(&self.part.0);
        bytes
    }

    /// Decodes the output of [`to_bytes`](Self::to_bytes). `None` if it names a table that this version does not have.
    pub fn from_bytes([table, rest @ ..]: &[u8; Self::SIZE]) -> Option<Self> {
        let (number, part) =
            (u64::from_be_bytes(*rest.first_chunk()?), Digest(*rest.last_chunk()?));
        Some(Self { table: *TABLES.get(usize::from(*table))?, number, part })
    }

    /// The `place` that [`at`](Self::at) was given.
    pub(crate) fn place(&self) -> u128 {
        u128::from_be_bytes(std::array::from_fn(|index| self.part.0[index]))
    }

    pub(crate) fn at(table: Table, number: u64, place: u128) -> Self {
        let mut part = Digest::default();
        part.0[..16].copy_from_slice(&place.to_be_bytes());
        Self { table, number, part }
    }

    /// Every key of `table` with one of these numbers.
    pub fn span(table: Table, numbers: RangeInclusive<u64>) -> RangeInclusive<Self> {
        let last = Self { table, number: *numbers.end(), part: Digest([0xff; 32]) };
        Self::at(table, *numbers.start(), 0)..=last
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "record {}/{:.32} of the table {:?}", self.number, self.part, self.table)
    }
}

/// The reading half of a [`Store`].
pub trait Records {
    /// The value under `key`.
    fn get(&self, key: &Key) -> Result<Option<Arc<[u8]>>, StoreError>;
    /// The keys in a range, in order. The range is one key, or a small table.
    fn keys(&self, range: RangeInclusive<Key>) -> Result<Vec<Key>, StoreError>;
}

/// An ordered map that survives crashes.
///
/// Reads see every earlier write. After a crash the store holds every write before the last
/// [`sync`](Self::sync), and then *some prefix* of the later ones, in order; the last value of that
/// prefix may be torn. Values carry their own versions and checksums. A batch is put under several keys
/// as clones of one `Arc`, so a store can write it once.
pub trait Store: Records {
    /// Sets the value under `key`.
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Result<(), StoreError>;
    /// Removes the keys in a range, which lies within one table.
    fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), StoreError>;
    /// Makes every write so far durable.
    fn sync(&mut self) -> Result<(), StoreError>;
}

/// A [`Store`] that can make writes durable while it takes more, for a [`Pipeline`](crate::Pipeline).
///
/// A sync that has only been started promises nothing yet, so a crash may still lose any suffix of the writes that it
/// covers. [`Store::sync`] finishes every sync that was started. Once a write or a sync has failed, the store must call no
/// more functions, and must return the error from its next call.
///
/// It is the store that limits how far the validator runs ahead of the disk: any call may block until there is room.
pub trait BackgroundStore: Store {
    /// Starts to make every write so far durable. Several syncs may be served together.
    fn start_sync(&mut self) -> Result<(), StoreError>;
    /// Like [`start_sync`](Self::start_sync), when [`Table::Signer`] has changed only in its count of the journal's records.
    ///
    /// A store may keep a second copy of that table, so that it survives the loss of everything else. It need not sync that
    /// copy now, since no signature that could be slashed rests on it. A full sync follows within a tick.
    fn start_journal_sync(&mut self) -> Result<(), StoreError> {
        self.start_sync()
    }
    /// Calls `then` once every sync that has been started is finished, and after the functions that were given before it.
    /// That may be on any thread, and before this returns.
    fn after_syncs(&mut self, then: Box<dyn FnOnce() + Send>) -> Result<(), StoreError>;
}

/// A store in memory, for tests and benchmarks. It outlives a validator, but not its process.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore(BTreeMap<Key, Arc<[u8]>>);

impl Records for MemoryStore {
    fn get(&self, key: &Key) -> Result<Option<Arc<[u8]>>, StoreError> {
        Ok(self.0.get(key).cloned())
    }

    fn keys(&self, range: RangeInclusive<Key>) -> Result<Vec<Key>, StoreError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        Ok(self.0.range(range).map(|(key, _)| *key).collect())
    }
}

impl Store for MemoryStore {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Result<(), StoreError> {
        self.0.insert(key, value);
        Ok(())
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), StoreError> {
        for (key, mut value) in self.0.extract_if(range, |_, _| true) {
            Arc::get_mut(&mut value)
                .filter(|_| key.table == Table::Keys)
                .into_iter()
                .for_each(Zeroize::zeroize);
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<(), StoreError> {
        Ok(())
    }
}

impl BackgroundStore for MemoryStore {
    fn start_sync(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    fn after_syncs(&mut self, then: Box<dyn FnOnce() + Send>) -> Result<(), StoreError> {
        then();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reversed_range_is_empty() {
        let (mut store, [low, high]) =
            (MemoryStore::default(), [1, 2].map(|n| Key::at(Table::Pool, n, 0)));
        store.put(low, [0].into()).and_then(|()| store.remove(high..=low)).unwrap();
        assert_eq!(
            (store.keys(high..=low).unwrap(), store.keys(low..=high).unwrap()),
            (vec![], vec![low])
        );
    }

    #[test]
    fn encoded_keys_decode_and_sort_as_keys_do() {
        let keys = TABLES.map(|table| {
            [(0, 9), (255, 1), (256, 0)].map(|(number, place)| Key::at(table, number, place))
        });
        let encoded: Vec<_> = keys.as_flattened().iter().map(Key::to_bytes).collect();
        assert!(keys.as_flattened().is_sorted() && encoded.is_sorted());
        assert!(encoded.iter().filter_map(Key::from_bytes).eq(keys.into_iter().flatten()));
        assert_eq!(Key::from_bytes(&[TABLES.len() as u8; Key::SIZE]), None);
    }
}
