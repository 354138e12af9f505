//! A store for processes that never restart.

use std::{collections::VecDeque, ops::RangeInclusive, sync::Arc};

use certify::Sequence;
use epoch_compiler::{BackgroundStore, Key, MemoryStore, Records, Store, StoreError, Table};

/// An in-memory store that deletes the log and the journal once every process is past them, so that a run of any
/// length fits in memory.
#[derive(Default)]
pub(super) struct PruningStore {
    store: MemoryStore,
    /// The keys written since the last checkpoint. `stale` has those of each earlier checkpoint.
    fresh: Vec<Key>,
    stale: VecDeque<(Sequence, Vec<Key>)>,
}

impl PruningStore {
    /// Notes that this process is at checkpoint `own`, and that all have long been at `common`.
    pub fn advance(&mut self, own: Sequence, common: Sequence) -> Result<(), StoreError> {
        self.stale.push_back((own, std::mem::take(&mut self.fresh)));
        while let Some((_, keys)) = self.stale.pop_front_if(|(sequence, _)| *sequence < common) {
            keys.into_iter().try_for_each(|key| self.store.remove(key..=key))?;
        }
        Ok(())
    }
}

impl Records for PruningStore {
    fn get(&self, key: &Key) -> Result<Option<Arc<[u8]>>, StoreError> {
        self.store.get(key)
    }

    fn keys(&self, range: RangeInclusive<Key>) -> Result<Vec<Key>, StoreError> {
        self.store.keys(range)
    }
}

impl Store for PruningStore {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Result<(), StoreError> {
        use Table::{Journal, JournalBatches, Leaves, LogBatches, Segments};
        self.fresh.extend(
            [Journal, JournalBatches, Leaves, LogBatches, Segments]
                .contains(&key.table)
                .then_some(key),
        );
        self.store.put(key, value)
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), StoreError> {
        self.store.remove(range)
    }

    fn sync(&mut self) -> Result<(), StoreError> {
        self.store.sync()
    }
}

impl BackgroundStore for PruningStore {
    fn start_sync(&mut self) -> Result<(), StoreError> {
        self.store.start_sync()
    }

    fn after_syncs(&mut self, then: Box<dyn FnOnce() + Send>) -> Result<(), StoreError> {
        self.store.after_syncs(then)
    }
}
