//! Reads the store, by laying the changes since the last flush over the index.
//!
//! The validator adds changes, the [writer](super::writer) notes where it has put their large values, and the
//! [indexer](super::indexer) retires those that are in the index. Any thread reads through a [`Reader`].

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::{Range, RangeInclusive};
use std::{io, path::PathBuf, sync::Arc};

use epoch_compiler::{Key, Records};
use parking_lot::RwLock;

use super::change::{Change, Place, Value};
use super::{index::Flushed, payloads};

/// What a run of changes comes to.
#[derive(Default)]
pub(super) struct Recent {
    /// The latest value of each key that was written, or `None` if that single key was removed.
    pub written: BTreeMap<Key, Option<Value>>,
    /// The first and last key of each removed range. The ranges do not overlap, and hide records of the index. They do not
    /// hide `written`, since whatever is there was written after the removal.
    pub removed: BTreeMap<Key, Key>,
}

impl Recent {
    fn apply(&mut self, change: Change) {
        match change {
            Change::Put(key, value) => _ = self.written.insert(key, Some(value)),
            Change::Remove(first, last) if first == last => _ = self.written.insert(first, None),
            Change::Remove(first, last) if first > last => {}
            Change::Remove(first, last) => {
                self.written.extract_if(first..=last, |_, _| true).for_each(drop);
                let first = self.range_around(&first).unwrap_or(first);
                let overlapped = self.removed.extract_if(first..=last, |_, _| true);
                let last = overlapped.map(|(_, last)| last).fold(last, Key::max);
                self.removed.insert(first, last);
            }
        }
    }

    /// Whether the index's record under `key` lies in a removed range.
    fn hides(&self, key: &Key) -> bool {
        self.range_around(key).is_some()
    }

    /// The first key of the removed range that holds `key`.
    fn range_around(&self, key: &Key) -> Option<Key> {
        self.removed
            .range(..=key)
            .next_back()
            .filter(|(_, last)| key <= *last)
            .map(|(first, _)| *first)
    }
}

impl FromIterator<Change> for Recent {
    fn from_iter<I: IntoIterator<Item = Change>>(changes: I) -> Self {
        let mut recent = Self::default();
        changes.into_iter().for_each(|change| recent.apply(change));
        recent
    }
}

/// Changes are numbered from zero, in the order in which they were made since the store opened.
pub(super) struct View {
    /// The changes that are not in the index, oldest first. A large value is inline until it has reached its file.
    changes: VecDeque<Change>,
    /// The number of the first of them.
    first: u64,
    /// What they come to.
    recent: Recent,
    flushed: Flushed,
}

impl View {
    pub fn new(flushed: Flushed) -> Self {
        Self { changes: VecDeque::new(), first: 0, recent: Recent::default(), flushed }
    }

    /// The numbers of the changes that are not in the index.
    pub fn unflushed(&self) -> Range<u64> {
        self.first..self.first + self.changes.len() as u64
    }

    pub fn push(&mut self, change: Change) {
        self.changes.push_back(change.clone());
        self.recent.apply(change);
    }

    /// The changes with these numbers, which must not be in the index.
    pub fn changes(&self, numbers: Range<u64>) -> Vec<Change> {
        self.changes.range(self.offset(numbers.start)..self.offset(numbers.end)).cloned().collect()
    }

    /// Notes that the value which the change `number` has put can now be read from `place`.
    pub fn move_to_file(&mut self, number: u64, place: Place) {
        let offset = self.offset(number);
        let Change::Put(key, value) = &mut self.changes[offset] else { return };
        if let Value::Inline(moved) = std::mem::replace(value, Value::Payload(place))
            && let Some(Some(latest)) = self.recent.written.get_mut(key)
            && matches!(latest, Value::Inline(bytes) if Arc::ptr_eq(bytes, &moved))
        {
            *latest = Value::Payload(place);
        }
    }

    /// Moves on to an index that holds every change before `end`. It returns what is no longer needed, so that the caller
    /// can free it while readers go on.
    pub fn retire(&mut self, end: u64, flushed: Flushed) -> Self {
        let changes = self.changes.split_off(self.offset(end));
        let recent = changes.iter().cloned().collect();
        std::mem::replace(self, Self { changes, first: end, recent, flushed })
    }

    fn offset(&self, number: u64) -> usize {
        (number - self.first) as usize
    }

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
        let value = self.view.read().get(key)?;
        match value {
            None => Ok(None),
            Some(Value::Inline(bytes)) => Ok(Some(bytes)),
            Some(Value::Payload(place)) => payloads::read(&self.payloads, place).map(Some),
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
