//! The digests of the batches that the inner protocol has decided lately.
//!
//! The [`pool`](super) checks them so that it does not take in or feed a batch that has just been ordered.

use std::collections::{BTreeSet, VecDeque};

use log_core::Digest;

/// How many digests are kept. Forgetting one is safe: if the batch comes back it is ordered again, and the filter
/// leaves it out.
const MAX_REMEMBERED: usize = 16_384;

#[derive(Default)]
pub(super) struct Decided {
    set: BTreeSet<Digest>,
    order: VecDeque<Digest>,
}

impl Decided {
    pub fn contains(&self, digest: &Digest) -> bool {
        self.set.contains(digest)
    }

    /// The digests, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = Digest> {
        self.order.iter().copied()
    }

    pub fn insert(&mut self, digest: Digest) {
        if self.set.insert(digest) {
            self.order.push_back(digest);
        }
        if self.order.len() > MAX_REMEMBERED {
            self.order.pop_front().inspect(|oldest| _ = self.set.remove(oldest));
        }
    }
}
