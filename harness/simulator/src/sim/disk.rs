//! A disk that loses and tears what was not synced.

use std::{collections::BTreeSet, ops::RangeInclusive, sync::Arc};

use epoch_compiler::{Key, Records, Store, StoreError};
use protocol_kit::internal::random::Rng;
use rand::RngExt;

use super::shared::{Record, SharedValues};

pub(super) struct Disk {
    records: BTreeSet<Record>,
    values: SharedValues,
    unsynced: Vec<Write>,
    rng: Rng,
    /// The chance that power fails at each write and each sync.
    pub failure_chance: f64,
    /// The bytes of all values that were ever put.
    pub written: u64,
}

/// A write, with what it takes to undo it.
enum Write {
    Put(Key, Option<Record>),
    Remove(Vec<Record>),
}

impl Disk {
    pub fn new(rng: Rng, values: SharedValues) -> Self {
        let (records, unsynced) = Default::default();
        Self { records, values, unsynced, rng, failure_chance: 0.0, written: 0 }
    }

    /// Keeps some prefix of the unsynced writes, and may tear the last of them.
    pub fn lose_power(&mut self) {
        let kept = self.rng.random_range(0..=self.unsynced.len());
        for write in self.unsynced.drain(kept..).rev() {
            match write {
                Write::Put(_, Some(before)) => _ = self.records.replace(before),
                Write::Put(key, None) => _ = self.records.remove(&key),
                Write::Remove(removed) => self.records.extend(removed),
            }
        }
        if let Some(Write::Put(key, _)) = self.unsynced.last()
            && let Some(mut value) = self.records.get(key).map(|record| record.value().to_vec())
            && self.rng.random_bool(0.5)
        {
            let intact = self.rng.random_range(0..value.len().max(1));
            match self.rng.random_range(0..3) {
                0 => value.truncate(intact),
                1 => value[intact..].fill(0),
                _ => self.rng.fill(&mut value[intact..]),
            }
            self.records.replace(Record::new(*key, value.into()));
        }
        self.unsynced.clear();
    }

    /// Whether power fails just now.
    pub fn fails(&mut self) -> bool {
        self.failure_chance > 0.0 && self.rng.random_bool(self.failure_chance)
    }

    fn risk(&mut self) -> Result<(), StoreError> {
        if self.fails() { Err(StoreError::other("the power failed")) } else { Ok(()) }
    }
}

impl Records for Disk {
    fn get(&self, key: &Key) -> Result<Option<Arc<[u8]>>, StoreError> {
        Ok(self.records.get(key).map(|record| record.value().clone()))
    }

    fn keys(&self, range: RangeInclusive<Key>) -> Result<Vec<Key>, StoreError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        Ok(self.records.range(range).map(|record| *record.key()).collect())
    }
}

impl Store for Disk {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Result<(), StoreError> {
        self.written += value.len() as u64;
        let before = self.records.replace(self.values.record(key, value));
        self.unsynced.push(Write::Put(key, before));
        self.risk()
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), StoreError> {
        let removed = self.keys(range)?.iter().filter_map(|key| self.records.take(key)).collect();
        self.unsynced.push(Write::Remove(removed));
        self.risk()
    }

    fn sync(&mut self) -> Result<(), StoreError> {
        self.risk().map(|()| self.unsynced.clear())
    }
}

#[cfg(test)]
mod tests {
    use epoch_compiler::Table;

    use super::*;

    #[test]
    fn a_power_failure_leaves_what_was_synced_and_a_prefix_whose_end_may_be_torn() {
        let key = |number| *Key::span(Table::Journal, number..=number).start();
        let outcomes = (0..200).map(|seed| {
            let mut disk = Disk::new(
                protocol_kit::internal::random::rng(seed, "test", 0),
                SharedValues::default(),
            );
            disk.put(key(0), [7; 32].into()).and_then(|()| disk.sync()).unwrap();
            (1..3).for_each(|number| disk.put(key(number), [7; 32].into()).unwrap());
            disk.lose_power();
            [0, 1, 2].map(|number| match disk.get(&key(number)).unwrap() {
                None => '-',
                Some(value) if *value == [7; 32] => 'w',
                Some(_) => 't',
            })
        });
        let outcomes: BTreeSet<String> = outcomes.map(String::from_iter).collect();
        assert!(outcomes.iter().eq(["w--", "wt-", "ww-", "wwt", "www"]), "{outcomes:?}");
    }
}
