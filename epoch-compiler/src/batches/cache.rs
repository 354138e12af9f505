//! The batches that this epoch's journal and messages name by digest.

use std::collections::{BTreeMap, VecDeque};

use certify::Epoch;
use log_core::{Batch, Digest};

use crate::{Error, Key, Table, storage::Disk};

/// This much of the latest stays in memory. All of it is on disk until the epoch ends.
const CACHED: usize = 32 << 20;

pub(super) struct BatchCache {
    epoch: Epoch,
    cache: BTreeMap<Digest, Batch>,
    order: VecDeque<Digest>,
    size: usize,
}

impl BatchCache {
    pub fn new(epoch: Epoch) -> Self {
        Self { epoch, cache: BTreeMap::new(), order: VecDeque::new(), size: 0 }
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

    /// Whether `get` is likely to find it. This reads no batch.
    pub fn contains(&self, digest: &Digest, disk: &Disk) -> Result<bool, Error> {
        let key = self.key(*digest);
        Ok(self.is_in_memory(digest) || !disk.store().keys(key..=key)?.is_empty())
    }

    /// Never writes over an intact copy, which a crash could then tear.
    pub fn keep(&mut self, batch: &Batch, disk: &mut Disk) -> Result<(), Error> {
        if self.get(&batch.digest(), disk)?.is_none() {
            disk.write_batch(self.key(batch.digest()), batch)?;
            self.remember(batch);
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
        self.cache.insert(batch.digest(), batch.clone());
        self.order.push_back(batch.digest());
        self.size += batch.size();
        while self.size > CACHED
            && let Some(oldest) =
                self.order.pop_front().and_then(|digest| self.cache.remove(&digest))
        {
            self.size -= oldest.size();
        }
    }

    fn key(&self, digest: Digest) -> Key {
        Key { table: Table::JournalBatches, number: self.epoch.0, part: digest }
    }
}
