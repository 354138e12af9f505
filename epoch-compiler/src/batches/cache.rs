//! The batches that this epoch's journal and messages name by digest.
//!
//! The inner protocol can refer to a batch long after the pool has dropped it: in a message that is resent, or in a
//! replay of the journal. So every such batch is stored, and the latest are also kept in memory. A batch is removed when the
//! epoch ends, or when a save of the protocol finds that nothing names it any more.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use certify::Epoch;
use log_core::{Batch, Digest};

use crate::{Error, Key, SharedMemory, Table, storage::Disk};

/// The latest batches stay in memory up to this total size.
const MAX_CACHED_BYTES: usize = 32 << 20;
/// How many digests `recent` may hold. Forgetting one costs at most a read of its batch, or a fetch.
const MAX_RECENT: usize = 16_384;

pub(super) struct BatchCache {
    epoch: Epoch,
    cache: BTreeMap<Digest, Batch>,
    order: VecDeque<Digest>,
    size: usize,
    shared: Option<SharedMemory>,
    /// The batches that have been written, or read whole, since the last save.
    recent: BTreeSet<Digest>,
    /// The total size of the batches that have been written or read since it was last taken.
    traffic: usize,
    /// The batches that the last save names.
    saved: BTreeSet<Digest>,
    /// Whether the last save removed the batches that were not needed, so that the table is small enough to list.
    is_swept: bool,
}

impl BatchCache {
    pub fn new(epoch: Epoch, shared: Option<SharedMemory>) -> Self {
        let (cache, order, recent, saved) = Default::default();
        Self { epoch, cache, order, size: 0, shared, recent, traffic: 0, saved, is_swept: false }
    }

    pub fn get(&mut self, digest: &Digest, disk: &Disk) -> Result<Option<Batch>, Error> {
        if *digest == Batch::default().digest() {
            return Ok(Some(Batch::default()));
        }
        if let Some(batch) = self.cache.get(digest) {
            return Ok(Some(batch.clone()));
        }
        Ok(disk
            .store()
            .read_batch(self.key(*digest), digest)?
            .inspect(|batch| self.remember(batch)))
    }

    pub fn is_in_memory(&self, digest: &Digest) -> bool {
        *digest == Batch::default().digest() || self.cache.contains_key(digest)
    }

    /// Whether the batch is in memory or has a key on disk. The stored copy is not read, so `get` may still find it
    /// damaged.
    pub fn contains(&self, digest: &Digest, disk: &Disk) -> Result<bool, Error> {
        let key = self.key(*digest);
        Ok(self.is_in_memory(digest) || !disk.store().keys(key..=key)?.is_empty())
    }

    /// Stores the batch, unless an intact copy is there already. Overwriting that copy would let a crash tear it.
    pub fn keep(&mut self, batch: &Batch, disk: &mut Disk) -> Result<(), Error> {
        if self.get(&batch.digest(), disk)?.is_none() {
            disk.write_batch(self.key(batch.digest()), batch)?;
            self.remember(batch);
        }
        Ok(())
    }

    /// Like [`keep`](Self::keep), but does not read a batch again that is known to be stored whole.
    pub fn keep_for_save(&mut self, batch: &Batch, disk: &mut Disk) -> Result<(), Error> {
        let is_stored = [&self.recent, &self.saved].iter().any(|it| it.contains(&batch.digest()));
        if is_stored { Ok(()) } else { self.keep(batch, disk) }
    }

    pub fn take_traffic(&mut self) -> usize {
        std::mem::take(&mut self.traffic)
    }

    /// Notes that the save which names these batches has been read.
    pub fn note_restore(&mut self, saved: BTreeSet<Digest>) {
        self.saved = saved;
        self.traffic = 0;
    }

    /// Notes that a save which names the batches `saved` has been written. If all the batches that messages still name are
    /// known, as `in_messages`, the others are removed. Those that came since the save before stay until the next, since a
    /// slow peer's messages may yet name them.
    pub fn note_save(
        &mut self,
        saved: BTreeSet<Digest>,
        in_messages: Option<BTreeSet<Digest>>,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        let mut needed = std::mem::take(&mut self.recent);
        self.note_restore(saved);
        let was_swept = std::mem::replace(&mut self.is_swept, in_messages.is_some());
        let Some(in_messages) = in_messages else { return Ok(()) };
        needed.extend(&self.saved);
        for digest in in_messages {
            // A peer can name any number of batches that do not exist, and each would cost `remove_between` a write.
            if was_swept || self.contains(&digest, disk)? {
                needed.insert(digest);
            }
        }
        // A batch that is in memory counts as stored, so it must leave memory too.
        self.order.retain(|digest| needed.contains(digest));
        self.cache.retain(|digest, _| needed.contains(digest));
        self.size = self.cache.values().map(Batch::size).sum();
        if !was_swept {
            return self.remove_between(&needed, disk);
        }
        let stored =
            disk.store().keys(Key::span(Table::JournalBatches, self.epoch.0..=self.epoch.0))?;
        let mut unneeded = stored.into_iter().filter(|key| !needed.contains(&key.part));
        unneeded.try_for_each(|key| disk.remove(key..=key))
    }

    /// Removes all batches but the `needed` ones without listing them, since there may be millions.
    fn remove_between(&self, needed: &BTreeSet<Digest>, disk: &mut Disk) -> Result<(), Error> {
        let firsts = needed.iter().map(|digest| adjacent(*digest, 1));
        let lasts = needed.iter().map(|digest| adjacent(*digest, -1));
        let firsts = [Some(Digest([0; 32]))].into_iter().chain(firsts);
        for gap in firsts.zip(lasts.chain([Some(Digest([0xff; 32]))])) {
            if let (Some(first), Some(last)) = gap
                && first <= last
            {
                disk.remove(self.key(first)..=self.key(last))?;
            }
        }
        Ok(())
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn size(&self) -> usize {
        self.size
    }

    fn remember(&mut self, batch: &Batch) {
        if self.recent.len() == MAX_RECENT {
            self.recent.clear();
        }
        self.recent.insert(batch.digest());
        self.traffic += batch.size();
        let copy = self.shared.as_ref().map_or_else(|| batch.clone(), |shared| shared.batch(batch));
        self.cache.insert(batch.digest(), copy);
        self.order.push_back(batch.digest());
        self.size += batch.size();
        while self.size > MAX_CACHED_BYTES
            && let Some(oldest) =
                self.order.pop_front().and_then(|digest| self.cache.remove(&digest))
        {
            self.size -= oldest.size();
        }
    }

    pub fn key(&self, digest: Digest) -> Key {
        Key { table: Table::JournalBatches, number: self.epoch.0, part: digest }
    }
}

/// The digest just after or just before this one in the order of keys, for a `step` of 1 or -1. `None` at either end.
fn adjacent(mut digest: Digest, step: i8) -> Option<Digest> {
    for byte in digest.0.iter_mut().rev() {
        let carries;
        (*byte, carries) = byte.overflowing_add_signed(step);
        if !carries {
            return Some(digest);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::Fixture;

    #[test]
    fn both_ways_of_sweeping_remove_exactly_the_batches_that_are_not_needed() {
        let ending =
            |byte, last| Digest(std::array::from_fn(|at| if at < 31 { byte } else { last }));
        let stored = [0, 7, 0xff].map(|byte| [0, 1, 2, 0xfe, 0xff].map(|last| ending(byte, last)));
        let stored = stored.as_flattened();
        for (picked, is_swept) in (0..1 << stored.len()).step_by(97).zip([false, true].repeat(200))
        {
            let needed = stored.iter().zip(0..).filter(|(_, place)| picked >> place & 1 == 1);
            let needed: BTreeSet<_> = needed.map(|(digest, _)| *digest).collect();
            let mut cache = BatchCache { is_swept, ..BatchCache::new(Epoch(1), None) };
            let left = Fixture::default().step(|io| {
                stored.iter().for_each(|digest| io.disk.write(cache.key(*digest), &()).unwrap());
                cache.note_save(BTreeSet::new(), Some(needed.clone()), &mut io.disk).unwrap();
                io.disk.store().keys_of(Table::JournalBatches).unwrap()
            });
            assert!(left.iter().map(|key| key.part).eq(needed));
        }
    }
}
