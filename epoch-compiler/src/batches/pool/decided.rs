//! The batches that the protocol has decided lately.

use std::collections::{BTreeSet, VecDeque};

use log_core::Digest;

/// A batch that comes back after this many others is ordered again, and the filter leaves it out.
const REMEMBERED: usize = 16_384;

#[derive(Default)]
pub(super) struct Decided {
    set: BTreeSet<Digest>,
    order: VecDeque<Digest>,
}

impl Decided {
    pub fn contains(&self, digest: &Digest) -> bool {
        self.set.contains(digest)
    }

    pub fn insert(&mut self, digest: Digest) {
        if self.set.insert(digest) {
            self.order.push_back(digest);
        }
        if self.order.len() > REMEMBERED {
            self.order.pop_front().inspect(|oldest| _ = self.set.remove(oldest));
        }
    }
}
