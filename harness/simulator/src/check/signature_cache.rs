//! A memory of valid signatures.

use std::collections::HashSet;

use certify::SignatureCache;
use log_core::Digest;
use parking_lot::Mutex;

/// It starts afresh at this many, so that it stays small.
const MOST: usize = 1 << 18;

#[derive(Default)]
pub(crate) struct Memory(Mutex<HashSet<Digest>>);

impl SignatureCache for Memory {
    fn recall(&self, fingerprint: &Digest) -> bool {
        self.0.lock().contains(fingerprint)
    }

    fn remember(&self, fingerprint: Digest) {
        let mut valid = self.0.lock();
        if valid.len() == MOST {
            valid.clear();
        }
        valid.insert(fingerprint);
    }
}
