//! The batches that this epoch's journal and messages name by digest.
//!
//! The inner protocol can refer to a batch long after the pool has dropped it: in a message that is resent, or in a
//! replay of the journal. So every such batch is stored until the epoch ends, and the latest are also kept in memory.

use std::collections::{BTreeMap, VecDeque};

use certify::Epoch;
use log_core::{Batch, Digest};

use crate::{Error, Key, SharedMemory, Table, storage::Disk};

/// The latest batches stay in memory up to this total size.
const MAX_CACHED_BYTES: usize = 32 << 20;

pub(super) struct BatchCache {
    epoch: Epoch,
    cache: BTreeMap<Digest, Batch>,
    order: VecDeque<Digest>,
    size: usize,
    shared: Option<SharedMemory>,
}

impl BatchCache {
    pub fn new(epoch: Epoch, shared: Option<SharedMemory>) -> Self {
        Self { epoch, cache: BTreeMap::new(), order: VecDeque::new(), size: 0, shared }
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

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn size(&self) -> usize {
        self.size
    }

    fn remember(&mut self, batch: &Batch) {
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

    fn key(&self, digest: Digest) -> Key {
        Key { table: Table::JournalBatches, number: self.epoch.0, part: digest }
    }
}
