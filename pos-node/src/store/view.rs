//! Reads the store, by laying the writes since the last flush over the index.
//!
//! The driver writes, while the HTTP API and snapshots read on other threads through a [`Reader`].

use std::collections::{BTreeMap, BTreeSet};
use std::{io, ops::RangeInclusive, path::PathBuf, sync::Arc};

use epoch_compiler::{Key, Records};
use parking_lot::RwLock;

use super::change::{Change, Place, Value};
use super::{index::Flushed, payloads};

/// The writes since the last flush.
#[derive(Default)]
pub(super) struct Recent {
    /// The latest value of each key that was written, or `None` if that single key was removed.
    pub written: BTreeMap<Key, Option<Value>>,
    /// Removed ranges, which hide records of the index. They do not hide `written`, since whatever is
    /// there was written after the removal.
    pub removed: Vec<RangeInclusive<Key>>,
}

impl Recent {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Put(key, value) => _ = self.written.insert(key, Some(value)),
            Change::Remove(first, last) if first == last => _ = self.written.insert(first, None),
            Change::Remove(first, last) if first > last => {}
            Change::Remove(first, last) => {
                self.written.extract_if(first..=last, |_, _| true).for_each(drop);
                self.removed.retain(|earlier| *earlier.start() < first || last < *earlier.end());
                self.removed.push(first..=last);
            }
        }
    }

    /// Whether the index's record under `key` lies in a removed range.
    fn hides(&self, key: &Key) -> bool {
        self.removed.iter().any(|range| range.contains(key))
    }
}

pub(super) struct View {
    pub recent: Recent,
    pub flushed: Flushed,
    /// Large values that may not have reached their file yet.
    pub unsynced: BTreeMap<Place, Arc<[u8]>>,
}

impl View {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        match self.recent.written.get(key) {
            Some(value) => Ok(value.clone()),
            None if self.recent.hides(key) => Ok(None),
            None => self.flushed.get(key),
        }
    }
}

/// Reads a store from any thread. It cannot see secret keys. It does see writes that are not durable
/// yet, so read only as far as a published status goes.
#[derive(Clone)]
pub(crate) struct Reader {
    pub(super) view: Arc<RwLock<View>>,
    pub(super) payloads: PathBuf,
}

impl Reader {
    /// The payload file that holds the value under `key`, if the value is in one.
    pub(super) fn payload_file(&self, key: &Key) -> Option<PathBuf> {
        match self.view.read().get(key).ok()?? {
            Value::Payload(place) => Some(payloads::path(&self.payloads, place.file)),
            Value::Inline(_) => None,
        }
    }
}

impl Records for Reader {
    fn get(&self, key: &Key) -> io::Result<Option<Arc<[u8]>>> {
        let view = self.view.read();
        match view.get(key)? {
            None => Ok(None),
            Some(Value::Inline(bytes)) => Ok(Some(bytes)),
            Some(Value::Payload(place)) => {
                let unsynced = view.unsynced.get(&place).cloned();
                drop(view);
                unsynced.map_or_else(|| payloads::read(&self.payloads, place), Ok).map(Some)
            }
        }
    }

    fn keys(&self, range: RangeInclusive<Key>) -> io::Result<Vec<Key>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let view = self.view.read();
        let mut keys: BTreeSet<_> =
            view.flushed.keys(&range)?.into_iter().filter(|key| !view.recent.hides(key)).collect();
        for (key, value) in view.recent.written.range(range) {
            if value.is_some() {
                keys.insert(*key)
            } else {
                keys.remove(key)
            };
        }
        Ok(keys.into_iter().collect())
    }
}
