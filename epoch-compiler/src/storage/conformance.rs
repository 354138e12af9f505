//! Checks a team's own [`Store`] against the contract that the validator relies on.
//!
//! Every write goes both to the store and to a map in memory, and the two are then compared. The
//! rules are checked from the simplest to the hardest, so the first breach names the real fault.

use std::collections::BTreeMap;
use std::{fmt, ops::RangeInclusive, sync::Arc};

use log_core::Digest;

use super::{Key, Store, StoreError, Table};

/// One part of the contract of [`Store`] and [`Records`](super::Records).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreRule {
    /// `get` returns the last value that was put, whether or not it has been synced.
    ReadsSeeWrites,
    /// `keys` returns exactly the keys in its range, with both ends, in ascending order.
    OrderedRanges,
    /// `remove` removes exactly the keys in its range, with both ends.
    Removal,
    /// An empty value is kept, and differs from no value.
    EmptyValues,
    /// A large value is kept whole, under each key that it is put under.
    LargeValues,
    /// Every table keeps its own records, apart from the other tables.
    EveryTable,
    /// After reopening, the store holds every write that was synced.
    SyncedWritesSurvive,
    /// After reopening, the unsynced writes that remain are a prefix of those that were made.
    UnsyncedWritesFormPrefix,
}

impl fmt::Display for StoreRule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::ReadsSeeWrites => "reads see every earlier write",
            Self::OrderedRanges => "a range lists exactly its keys, in order",
            Self::Removal => "a removal takes exactly the keys in its range",
            Self::EmptyValues => "an empty value is kept",
            Self::LargeValues => "a large value is kept whole",
            Self::EveryTable => "every table keeps its own records",
            Self::SyncedWritesSurvive => "synced writes survive reopening",
            Self::UnsyncedWritesFormPrefix => "only a prefix of the unsynced writes survives",
        })
    }
}

/// Why a store did not pass [`check_store`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreCheckError {
    /// The store held this record already. The check has written nothing.
    #[error("the check needs an empty store, and this one holds {0}")]
    NotEmpty(Key),
    /// The store gave a wrong answer.
    #[error("the store breaks the rule that {rule}: {detail}")]
    #[non_exhaustive]
    Breach {
        /// The rule that it breaks.
        rule: StoreRule,
        /// What was expected and what was found, for a person to read.
        detail: String,
    },
    /// A call to the store, or reopening it, returned an error.
    #[error("the store failed during the check that {rule}: {source}")]
    #[non_exhaustive]
    Failed {
        /// The rule that was being checked.
        rule: StoreRule,
        /// The store's error.
        source: StoreError,
    },
}

/// Checks that an empty `store` keeps each [`StoreRule`], and returns the first breach.
///
/// `reopen` must end the store as abruptly as it can, without a sync, and open it again on the same
/// medium. It is called about a dozen times. Merely dropping a store leaves its writes in the
/// operating system's cache, so a missing `fsync` shows only if `reopen` simulates a power cut.
///
/// The largest value has 17 MiB. [`Table::Signer`] gets only what a validator writes there: small
/// values under the numbers 0 and 1. The check cannot see whether a removal from [`Table::Keys`]
/// wipes the medium. It leaves junk in the store, so discard the store afterwards.
///
/// ```
/// use epoch_compiler::{MemoryStore, check_store};
///
/// // A store in memory has no medium to reopen. For one on disk, drop it and open its folder again.
/// check_store(MemoryStore::default(), |store| Ok(store))?;
/// # Ok::<(), epoch_compiler::StoreCheckError>(())
/// ```
pub fn check_store<S: Store>(
    store: S,
    mut reopen: impl FnMut(S) -> Result<S, StoreError>,
) -> Result<(), StoreCheckError> {
    let mut check = Check { store, model: Contents::new(), rule: StoreRule::ReadsSeeWrites };
    for table in tables() {
        if let Some(key) = check.keys(&whole(table))?.first() {
            return Err(StoreCheckError::NotEmpty(*key));
        }
    }
    check.reads_see_writes()?;
    check.ordered_ranges()?;
    check.removal()?;
    check.empty_values()?;
    check.large_values()?;
    check.every_table()?;
    check = check.synced_writes_survive(&mut reopen)?;
    for round in 0..UNSYNCED_WRITES {
        check = check.unsynced_writes_form_prefix(round, &mut reopen)?;
    }
    Ok(())
}

/// Sizes just past those at which a store is likely to split a value, or to move it elsewhere.
const LARGE_SIZES: [usize; 4] = [(4 << 10) + 1, (64 << 10) + 1, (1 << 20) + 1, 17 << 20];
/// The length of the longest run of writes that is left unsynced before reopening.
const UNSYNCED_WRITES: usize = 10;

type Contents = BTreeMap<Key, Arc<[u8]>>;
type Checked<T = ()> = Result<T, StoreCheckError>;

#[derive(Clone)]
enum Write {
    Put(Key, Arc<[u8]>),
    Remove(RangeInclusive<Key>),
}

impl Write {
    fn apply_to(&self, contents: &mut Contents) {
        match self {
            Self::Put(key, value) => _ = contents.insert(*key, value.clone()),
            Self::Remove(range) => contents.retain(|key, _| !range.contains(key)),
        }
    }

    fn touches(&self, key: &Key) -> bool {
        match self {
            Self::Put(written, _) => written == key,
            Self::Remove(range) => range.contains(key),
        }
    }
}

struct Check<S> {
    store: S,
    /// What the store should hold.
    model: Contents,
    /// The rule that any wrong answer is now blamed on.
    rule: StoreRule,
}

/// The rules.
impl<S: Store> Check<S> {
    fn reads_see_writes(&mut self) -> Checked {
        self.rule = StoreRule::ReadsSeeWrites;
        let key = key(Table::Pool, 1);
        self.compare_value(&key)?;
        // The values shrink, so a store that overwrites in place leaves a tail of the old one.
        for (seed, len) in [(1, 40), (2, 30), (3, 20), (4, 10)] {
            self.put(key, value(seed, len))?;
            self.compare_value(&key)?;
            if seed % 2 == 0 {
                self.sync()?;
                self.compare_value(&key)?;
            }
        }
        Ok(())
    }

    fn ordered_ranges(&mut self) -> Checked {
        self.rule = StoreRule::OrderedRanges;
        let keys = awkward_keys();
        // The keys go in out of order. Half are synced, since a store may keep those elsewhere.
        for (index, key) in keys.iter().enumerate().rev().step_by(2) {
            self.put(*key, value(index, 8))?;
        }
        self.sync()?;
        for (index, key) in keys.iter().enumerate().rev().skip(1).step_by(2) {
            self.put(*key, value(index, 8))?;
        }
        self.compare_keys(&whole(Table::Journal))?;
        self.compare_keys(&Key::span(Table::Journal, 2..=254))?;
        // This includes ranges of one key, and reversed ranges, which are empty.
        for first in &keys {
            keys.iter().try_for_each(|last| self.compare_keys(&(*first..=*last)))?;
        }
        keys.iter().try_for_each(|key| self.compare_value(key))
    }

    fn removal(&mut self) -> Checked {
        self.rule = StoreRule::Removal;
        let keys = awkward_keys();
        // One key, the same again, a reversed range, and a range that ends inside two numbers.
        for (first, last) in [(1, 1), (1, 1), (9, 4), (6, 13)] {
            self.write(Write::Remove(keys[first]..=keys[last]))?;
            self.compare_keys(&whole(Table::Journal))?;
            keys.iter().try_for_each(|key| self.compare_value(key))?;
        }
        // A removal must not hide a later write to its range.
        self.put(keys[8], value(99, 8))?;
        self.compare_all()?;
        self.sync()?;
        self.compare_all()
    }

    fn empty_values(&mut self) -> Checked {
        self.rule = StoreRule::EmptyValues;
        // The first key has a value already, and the second is new.
        self.put(key(Table::Pool, 1), value(0, 0))?;
        self.put(key(Table::Pool, 2), value(0, 0))?;
        self.compare_all()?;
        self.sync()?;
        self.compare_all()
    }

    fn large_values(&mut self) -> Checked {
        self.rule = StoreRule::LargeValues;
        for (seed, len) in LARGE_SIZES.into_iter().enumerate() {
            // A store may write a shared value once. It must keep it until its last key goes.
            let shared = value(seed, len);
            let removed = key(Table::Pool, len as u64);
            self.put(removed, shared.clone())?;
            self.put(key(Table::Journal, len as u64), shared)?;
            self.compare_value(&removed)?;
            self.write(Write::Remove(removed..=removed))?;
        }
        self.compare_all()?;
        self.sync()?;
        self.compare_all()
    }

    fn every_table(&mut self) -> Checked {
        self.rule = StoreRule::EveryTable;
        for table in tables() {
            self.put(key(table, 0), value(table as usize, 32))?;
            self.put(key(table, 1), value(table as usize + 100, 32))?;
        }
        self.compare_all()?;
        self.sync()?;
        for table in tables() {
            self.write(Write::Remove(Key::span(table, 0..=0)))?;
            tables().try_for_each(|other| self.compare_value(&key(other, 0)))?;
        }
        self.compare_all()
    }

    fn synced_writes_survive(
        mut self,
        reopen: &mut impl FnMut(S) -> Result<S, StoreError>,
    ) -> Checked<Self> {
        self.rule = StoreRule::SyncedWritesSurvive;
        self.sync()?;
        self = self.reopen(reopen)?;
        self.compare_all()?;
        // What was loaded from the medium can be removed for good too.
        self.write(Write::Remove(whole(Table::Journal)))?;
        self.sync()?;
        self = self.reopen(reopen)?;
        self.compare_all().map(|()| self)
    }

    /// Each round leaves one more write unsynced than the round before.
    fn unsynced_writes_form_prefix(
        mut self,
        round: usize,
        reopen: &mut impl FnMut(S) -> Result<S, StoreError>,
    ) -> Checked<Self> {
        self.rule = StoreRule::UnsyncedWritesFormPrefix;
        let number = 1000 + round as u64;
        let put = |table, number, len| Write::Put(key(table, number), value(round + len, len));
        // These mix tables, sizes and removals, since a store may keep each its own way.
        let writes: [Write; UNSYNCED_WRITES] = [
            put(Table::Journal, number, 40),
            put(Table::LogBatches, number, 100_000),
            put(Table::Epochs, number, 41),
            Write::Remove(Key::span(Table::Pool, number..=number)),
            put(Table::Signer, 0, 42),
            put(Table::Journal, number, 43),
            put(Table::Keys, number, 32),
            put(Table::Segments, number, 44),
            Write::Remove(Key::span(Table::Keys, number..=number)),
            put(Table::Pool, number, 45),
        ];
        let writes = &writes[..=round];
        self.write(put(Table::Pool, number, 46))?;
        self.sync()?;
        let synced = self.model.clone();
        writes.iter().try_for_each(|write| self.write(write.clone()))?;
        self = self.reopen(reopen)?;

        let found = self.contents()?;
        let untouched = |key: &&Key| !writes.iter().any(|write| write.touches(key));
        let mut settled = synced.keys().chain(found.keys()).filter(untouched);
        if let Some(key) = settled.find(|key| synced.get(key) != found.get(key)) {
            self.rule = StoreRule::SyncedWritesSurvive;
            return Err(self.breach(format!("{key} is not as it was at the last sync")));
        }
        if !holds_a_prefix(&found, synced, writes) {
            let count = writes.len();
            return Err(self.breach(format!("no prefix of {count} writes gives what it holds")));
        }
        self.model = found;
        Ok(self)
    }
}

/// Calls to the store, and comparisons with the model.
impl<S: Store> Check<S> {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Checked {
        self.write(Write::Put(key, value))
    }

    fn write(&mut self, write: Write) -> Checked {
        write.apply_to(&mut self.model);
        let written = match write {
            Write::Put(key, value) => self.store.put(key, value),
            Write::Remove(range) => self.store.remove(range),
        };
        written.map_err(failed(self.rule))
    }

    fn sync(&mut self) -> Checked {
        self.store.sync().map_err(failed(self.rule))
    }

    fn reopen(self, reopen: &mut impl FnMut(S) -> Result<S, StoreError>) -> Checked<Self> {
        Ok(Self { store: reopen(self.store).map_err(failed(self.rule))?, ..self })
    }

    fn keys(&self, range: &RangeInclusive<Key>) -> Checked<Vec<Key>> {
        self.store.keys(range.clone()).map_err(failed(self.rule))
    }

    fn contents(&self) -> Checked<Contents> {
        let mut contents = Contents::new();
        for table in tables() {
            for key in self.keys(&whole(table))? {
                let value = self.store.get(&key).map_err(failed(self.rule))?;
                let missing = || self.breach(format!("{key} is listed, and has no value"));
                contents.insert(key, value.ok_or_else(missing)?);
            }
        }
        Ok(contents)
    }

    fn compare_value(&self, key: &Key) -> Checked {
        let found = self.store.get(key).map_err(failed(self.rule))?;
        let expected = self.model.get(key);
        let detail = match (expected, &found) {
            _ if expected == found.as_ref() => return Ok(()),
            (Some(expected), Some(found)) => format!(
                "{key} has {} bytes that differ from the {} that were put",
                found.len(),
                expected.len()
            ),
            (Some(_), None) => format!("{key} is missing"),
            (None, _) => format!("{key} should have no value"),
        };
        Err(self.breach(detail))
    }

    fn compare_keys(&self, range: &RangeInclusive<Key>) -> Checked {
        let found = self.keys(range)?;
        let expected: Vec<_> = self.model.keys().filter(|key| range.contains(key)).collect();
        let mut places = 0..found.len().max(expected.len());
        let Some(place) = places.find(|place| found.get(*place) != expected.get(*place).copied())
        else {
            return Ok(());
        };
        let name = |key: Option<&Key>| key.map_or("nothing".into(), Key::to_string);
        Err(self.breach(format!(
            "item {place} of the keys from {} to {} is {}, and should be {}",
            range.start(),
            range.end(),
            name(found.get(place)),
            name(expected.get(place).copied()),
        )))
    }

    fn compare_all(&self) -> Checked {
        self.model.keys().try_for_each(|key| self.compare_value(key))?;
        tables().try_for_each(|table| self.compare_keys(&whole(table)))
    }

    fn breach(&self, detail: String) -> StoreCheckError {
        StoreCheckError::Breach { rule: self.rule, detail }
    }
}

fn failed(rule: StoreRule) -> impl Fn(StoreError) -> StoreCheckError {
    move |source| StoreCheckError::Failed { rule, source }
}

/// Whether some prefix of `writes` turns `contents` into `found`. The prefix's last value may be torn.
fn holds_a_prefix(found: &Contents, mut contents: Contents, writes: &[Write]) -> bool {
    *found == contents
        || writes.iter().any(|write| {
            write.apply_to(&mut contents);
            let may_be_torn = |key: &Key| matches!(write, Write::Put(last, _) if last == key);
            found.keys().eq(contents.keys())
                && found.iter().all(|(key, value)| may_be_torn(key) || contents[key] == *value)
        })
}

/// Every table, found through its encoding so that a new one is checked too.
fn tables() -> impl Iterator<Item = Table> {
    (0..=u8::MAX).filter_map(|tag| Key::from_bytes(&[tag; Key::SIZE])).map(|key| key.table)
}

/// The keys of a table that the check may use. A store may have records of its own among the signer's.
fn whole(table: Table) -> RangeInclusive<Key> {
    Key::span(table, if table == Table::Signer { 0..=1 } else { 0..=u64::MAX })
}

fn key(table: Table, number: u64) -> Key {
    Key { table, number, part: Digest([0; 32]) }
}

/// Ascending keys that a little-endian, signed, decimal or shortened encoding would sort wrongly or merge.
fn awkward_keys() -> Vec<Key> {
    let part = |first, last| {
        let mut part = Digest([0; 32]);
        part.0[0] = first;
        part.0[31] = last;
        part
    };
    let parts = [part(0, 0), part(0, 1), part(1, 0), Digest([0xff; 32])];
    let numbers = [0, 1, 255, 256, 1000, 1 << 32, 1 << 63, u64::MAX];
    let keys = numbers.map(|number| parts.map(|part| Key { table: Table::Journal, number, part }));
    keys.as_flattened().to_vec()
}

/// Bytes with a prime period, so that blocks which are swapped or shifted do not match.
fn value(seed: usize, len: usize) -> Arc<[u8]> {
    (seed..seed + len).map(|index| (index % 251) as u8).collect()
}

#[cfg(test)]
mod tests;
