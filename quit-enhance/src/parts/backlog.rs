//! The batches that are waiting to be decided.
//!
//! A protocol pushes each batch that it is given, fills its proposals from the front, and removes what it decides.

use std::collections::{BTreeMap, btree_map::Entry};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Batch, Digest};

/// Undecided batches, oldest first. The host limits how many it gives a protocol.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Backlog {
    queue: BTreeMap<u64, (Batch, Duration)>,
    places: BTreeMap<Digest, u64>,
    arrivals: u64,
}

impl Backlog {
    /// Adds a batch that arrived `now`, unless it is waiting already.
    pub fn push(&mut self, batch: Batch, now: Duration) {
        if let Entry::Vacant(place) = self.places.entry(batch.digest()) {
            self.arrivals += 1;
            self.queue.insert(*place.insert(self.arrivals), (batch, now));
        }
    }

    /// Removes whichever of these batches are waiting.
    pub fn remove(&mut self, decided: &[Batch]) {
        for batch in decided {
            if let Some(place) = self.places.remove(&batch.digest()) {
                self.queue.remove(&place);
            }
        }
    }

    /// The batches, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Batch> {
        self.queue.values().map(|(batch, _)| batch)
    }

    /// Calls `visit` on each batch. Use it to implement [`SavedState::visit_batches`](crate::SavedState::visit_batches).
    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.queue.values_mut().for_each(|(batch, _)| visit(batch));
    }

    /// Whether nothing is waiting.
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// When the oldest batch arrived. `None` if nothing is waiting.
    pub fn oldest(&self) -> Option<Duration> {
        self.queue.values().next().map(|(_, arrived)| *arrived)
    }
}
