//! The batch store's part in saving and restoring the inner protocol. A save names its batches by digest, and the
//! [`cache`](super::cache) stores them.

use std::collections::{BTreeMap, BTreeSet};

use log_core::{Batch, Digest};

use super::{BatchStore, EpochBatches, SavedPool};
use crate::{Damage, Error, storage::Disk, timing::Clock};

impl BatchStore {
    pub fn save_pool(&self) -> SavedPool {
        self.pool.save()
    }

    /// Notes what the protocol had been given, and what it had decided, when it was saved.
    pub fn resume_pool(&mut self, saved: SavedPool, clock: Clock) {
        self.pool.resume(saved, clock);
    }
}

impl EpochBatches<'_> {
    /// The size of the batches that have been stored or read back since the last call.
    pub fn take_traffic(&mut self) -> usize {
        self.cache.take_traffic()
    }

    /// Stores the batches that a save is about to name.
    pub fn keep_for_save(&mut self, batches: &[Batch], disk: &mut Disk) -> Result<(), Error> {
        batches.iter().try_for_each(|batch| self.cache.keep_for_save(batch, disk))
    }

    /// Notes that the save which names these batches has been written, and removes the batches that nothing needs. It
    /// removes none unless those that messages name are known, as `in_messages`.
    pub fn note_save(
        &mut self,
        named: &[Digest],
        in_messages: Option<BTreeSet<Digest>>,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        self.cache.note_save(named.iter().copied().collect(), in_messages, disk)
    }

    /// The batches that a save names, in the same order. Each is read only once.
    pub fn read_for_restore(
        &mut self,
        named: &[Digest],
        disk: &Disk,
    ) -> Result<Result<Vec<Batch>, Damage>, Error> {
        let (digests, mut read) = (BTreeSet::from_iter(named.iter().copied()), BTreeMap::new());
        for digest in &digests {
            let Some(batch) = self.cache.get(digest, disk)? else {
                return Ok(Err(Damage::UnreadableSave(self.cache.key(*digest))));
            };
            read.insert(*digest, batch);
        }
        self.cache.note_restore(digests);
        Ok(Ok(named.iter().map(|digest| read[digest].clone()).collect()))
    }
}
