//! The check passes a sound store, and blames each deliberately broken one on the right rule.

use super::*;
use crate::{MemoryStore, Records};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    /// No flaw: a crash keeps this many unsynced writes, and tears the last value.
    KeepsPrefix(usize),
    ReadsOnlySynced,
    KeepsFirstValue,
    SortsLittleEndian,
    ListsWithoutEnd,
    RemovesWithoutEnd,
    RemovesWholeNumbers,
    DropsEmptyValues,
    TruncatesValues,
    RefusesLargeValues,
    MergesTwoTables,
    ForgetsEverything,
    ForgetsRemovals,
    SkipsFirstUnsynced,
    KeepsOnlyUnsyncedSigner,
    TearsTwoValues,
}

/// A store that keeps its unsynced writes apart, so that a test can choose what a crash leaves.
struct Flawed {
    flaw: Flaw,
    live: MemoryStore,
    durable: MemoryStore,
    unsynced: Vec<Write>,
}

fn apply(write: Write, store: &mut MemoryStore) -> Result<(), StoreError> {
    match write {
        Write::Put(key, value) => store.put(key, value),
        Write::Remove(range) => store.remove(range),
    }
}

impl Flawed {
    fn new(flaw: Flaw, durable: MemoryStore) -> Self {
        Self { flaw, live: durable.clone(), durable, unsynced: Vec::new() }
    }

    fn write(&mut self, write: Write) -> Result<(), StoreError> {
        self.unsynced.push(write.clone());
        apply(write, &mut self.live)
    }

    fn crash(mut self) -> Result<Self, StoreError> {
        let mut kept = self.unsynced;
        let mut torn = 0;
        match self.flaw {
            Flaw::KeepsPrefix(count) => {
                kept.truncate(count);
                torn = 1;
            }
            Flaw::TearsTwoValues => torn = 2,
            Flaw::ForgetsEverything => self.durable = MemoryStore::default(),
            Flaw::SkipsFirstUnsynced if !kept.is_empty() => _ = kept.remove(0),
            Flaw::KeepsOnlyUnsyncedSigner => {
                kept.retain(|write| write.touches(&key(Table::Signer, 0)));
            }
            _ => {}
        }
        for write in kept.iter_mut().rev().take(torn) {
            if let Write::Put(_, value) = write {
                *value = value[..value.len() / 2].into();
            }
        }
        kept.into_iter().try_for_each(|write| apply(write, &mut self.durable))?;
        Ok(Self::new(self.flaw, self.durable))
    }
}

impl Records for Flawed {
    fn get(&self, key: &Key) -> Result<Option<Arc<[u8]>>, StoreError> {
        match self.flaw {
            Flaw::ReadsOnlySynced => self.durable.get(key),
            Flaw::MergesTwoTables if key.table == Table::Evidence => {
                self.live.get(&Key { table: Table::Leaves, ..*key })
            }
            _ => self.live.get(key),
        }
    }

    fn keys(&self, range: RangeInclusive<Key>) -> Result<Vec<Key>, StoreError> {
        let mut keys = self.live.keys(range.clone())?;
        match self.flaw {
            Flaw::SortsLittleEndian => keys.sort_by_key(|key| key.number.to_le_bytes()),
            Flaw::ListsWithoutEnd => keys.retain(|key| key != range.end()),
            _ => {}
        }
        Ok(keys)
    }
}

impl Store for Flawed {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Result<(), StoreError> {
        let large = value.len() > 1 << 24;
        match self.flaw {
            Flaw::KeepsFirstValue if self.live.get(&key)?.is_some() => Ok(()),
            Flaw::DropsEmptyValues if value.is_empty() => self.remove(key..=key),
            Flaw::TruncatesValues if large => self.put(key, value[..1 << 24].into()),
            Flaw::RefusesLargeValues if large => Err(StoreError::other("too large")),
            _ => self.write(Write::Put(key, value)),
        }
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), StoreError> {
        let (first, last) = range.clone().into_inner();
        match self.flaw {
            Flaw::RemovesWithoutEnd => {
                let mut keys = self.live.keys(range)?.into_iter().filter(|key| *key != last);
                keys.try_for_each(|key| self.write(Write::Remove(key..=key)))
            }
            Flaw::RemovesWholeNumbers => {
                self.write(Write::Remove(Key::span(first.table, first.number..=last.number)))
            }
            Flaw::ForgetsRemovals => self.live.remove(range),
            _ => self.write(Write::Remove(range)),
        }
    }

    fn sync(&mut self) -> Result<(), StoreError> {
        self.unsynced.drain(..).try_for_each(|write| apply(write, &mut self.durable))
    }
}

fn check(flaw: Flaw) -> Checked {
    check_store(Flawed::new(flaw, MemoryStore::default()), Flawed::crash)
}

#[test]
fn the_store_in_memory_conforms() {
    assert!(matches!(check_store(MemoryStore::default(), Ok), Ok(())));
}

#[test]
fn any_prefix_with_a_torn_last_value_conforms() {
    for count in 0..=UNSYNCED_WRITES {
        let outcome = check(Flaw::KeepsPrefix(count));
        assert!(outcome.is_ok(), "{count}: {outcome:?}");
    }
}

#[test]
fn each_flaw_is_blamed_on_its_rule() {
    for (flaw, expected) in [
        (Flaw::ReadsOnlySynced, StoreRule::ReadsSeeWrites),
        (Flaw::KeepsFirstValue, StoreRule::ReadsSeeWrites),
        (Flaw::SortsLittleEndian, StoreRule::OrderedRanges),
        (Flaw::ListsWithoutEnd, StoreRule::OrderedRanges),
        (Flaw::RemovesWithoutEnd, StoreRule::Removal),
        (Flaw::RemovesWholeNumbers, StoreRule::Removal),
        (Flaw::DropsEmptyValues, StoreRule::EmptyValues),
        (Flaw::TruncatesValues, StoreRule::LargeValues),
        (Flaw::MergesTwoTables, StoreRule::EveryTable),
        (Flaw::ForgetsEverything, StoreRule::SyncedWritesSurvive),
        (Flaw::ForgetsRemovals, StoreRule::SyncedWritesSurvive),
        (Flaw::SkipsFirstUnsynced, StoreRule::UnsyncedWritesFormPrefix),
        (Flaw::KeepsOnlyUnsyncedSigner, StoreRule::UnsyncedWritesFormPrefix),
        (Flaw::TearsTwoValues, StoreRule::UnsyncedWritesFormPrefix),
    ] {
        let outcome = check(flaw);
        assert!(
            matches!(outcome, Err(StoreCheckError::Breach { rule, .. }) if rule == expected),
            "{flaw:?}: {outcome:?}"
        );
    }
}

#[test]
fn a_stores_own_error_comes_with_the_rule_that_met_it() {
    assert!(matches!(
        check(Flaw::RefusesLargeValues),
        Err(StoreCheckError::Failed { rule: StoreRule::LargeValues, .. })
    ));
}

#[test]
fn a_store_that_is_in_use_is_refused() {
    let mut store = MemoryStore::default();
    let used = key(Table::Epochs, 7);
    store.put(used, value(0, 1)).unwrap();
    assert!(matches!(check_store(store, Ok), Err(StoreCheckError::NotEmpty(key)) if key == used));
}
