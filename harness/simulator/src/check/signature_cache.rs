//! A cache of signatures that have been verified, so that a run does not verify the same one many times.

use std::collections::HashSet;

use certify::SignatureCache;
use log_core::Digest;
use parking_lot::Mutex;

/// The cache is emptied when it holds this many signatures, so that it stays small.
const MAX_SIGNATURES: usize = 1 << 18;

#[derive(Default)]
pub(crate) struct VerifiedSignatures(Mutex<HashSet<Digest>>);

impl SignatureCache for VerifiedSignatures {
    fn recall(&self, fingerprint: &Digest) -> bool {
        self.0.lock().contains(fingerprint)
    }

    fn remember(&self, fingerprint: Digest) {
        let mut valid = self.0.lock();
        if valid.len() == MAX_SIGNATURES {
            valid.clear();
        }
        valid.insert(fingerprint);
    }
}
