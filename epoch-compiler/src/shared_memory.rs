//! For simulators: one copy of what every process would otherwise hold for itself. No process can tell the difference.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};

use log_core::{Batch, Digest};

use crate::chain::SharedIds;

/// The latest batches are shared up to this total size, which is twice what one process caches.
const MAX_SHARED_BYTES: usize = 64 << 20;

/// The older ids in the processes' windows, and the batches in their caches. Clones share the same memory.
#[derive(Clone, Default)]
pub struct SharedMemory {
    pub(crate) ids: SharedIds,
    batches: Arc<Mutex<LatestBatches>>,
}

#[derive(Default)]
struct LatestBatches {
    by_digest: BTreeMap<Digest, Batch>,
    order: VecDeque<Digest>,
    size: usize,
}

impl SharedMemory {
    /// A batch that equals `batch`. It is the copy that another process has, if one has had it lately.
    pub(crate) fn batch(&self, batch: &Batch) -> Batch {
        let latest = &mut *self.batches.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(first) = latest.by_digest.get(&batch.digest()) {
            return first.clone();
        }
        latest.by_digest.insert(batch.digest(), batch.clone());
        latest.order.push_back(batch.digest());
        latest.size += batch.size();
        while latest.size > MAX_SHARED_BYTES
            && let Some(oldest) = latest.order.pop_front()
        {
            latest.size -= latest.by_digest.remove(&oldest).map_or(0, |oldest| oldest.size());
        }
        batch.clone()
    }
}

#[cfg(test)]
mod tests {
    use certify::Epoch;

    use super::*;
    use crate::batches::BatchStore;
    use crate::fixture::{Fixture, batch};

    #[test]
    fn processes_that_share_memory_cache_one_copy_of_a_batch() {
        let shared = SharedMemory::default();
        let [one, other] = [(); 2].map(|()| {
            Fixture::default().step(|io| {
                let (mut store, own) = (BatchStore::restore(0, io).unwrap(), batch(0, &["same"]));
                store.share(Some(shared.clone()));
                let mut batches = store.of_epoch(Epoch(1));
                batches.keep(&own, &mut io.disk).unwrap();
                batches.get(&own.digest(), &io.disk).unwrap().unwrap().encode()
            })
        });
        assert!(Arc::ptr_eq(&one, &other));
    }
}
