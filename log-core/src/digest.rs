//! SHA-256 digests, and hashing under a domain.
//!
//! The Merkle tree's nodes are hashed as RFC 6962 says. Other values are hashed with a [`Hasher`], whose input can
//! never equal that of a leaf or a node.

use core::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

/// A SHA-256 digest. It displays as hex; a precision (`{:.8}`) shortens it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Digest(#[serde(with = "crate::bytes")] pub [u8; 32]);

impl Digest {
    /// The RFC 6962 root of a log with no entries.
    pub(crate) fn of_nothing() -> Self {
        Self(Sha256::digest([]).into())
    }

    /// The RFC 6962 hash of an inner node.
    pub(crate) fn of_node(left: &Self, right: &Self) -> Self {
        Self(Sha256::new_with_prefix([1]).chain_update(left).chain_update(right).finalize().into())
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:.12}")
    }
}

/// Hashes values under a domain, so that digests of different things never coincide.
///
/// The input is the byte 2 (Merkle leaves start with 0 and nodes with 1), the domain as [`bytes`](Self::bytes) encodes
/// it, then the values.
#[derive(Clone, Debug)]
pub struct Hasher(Sha256);

impl Hasher {
    /// Starts a digest of the thing that `domain` names.
    pub fn new(domain: &str) -> Self {
        let mut hasher = Self(Sha256::new_with_prefix([2]));
        hasher.bytes(domain.as_bytes());
        hasher
    }

    /// Adds a number, as eight big-endian bytes.
    pub fn number(&mut self, number: u64) -> &mut Self {
        self.0.update(number.to_be_bytes());
        self
    }

    /// Adds a byte string, after its length.
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).0.update(bytes);
        self
    }

    /// Adds a digest.
    pub fn digest(&mut self, digest: &Digest) -> &mut Self {
        self.0.update(digest.0);
        self
    }

    /// Adds each of many digests, faster than one by one.
    pub fn digests(&mut self, digests: &[Digest]) -> &mut Self {
        for chunk in digests.chunks(32) {
            let mut joined = [[0; 32]; 32];
            joined.iter_mut().zip(chunk).for_each(|(place, digest)| *place = digest.0);
            self.0.update(joined[..chunk.len()].as_flattened());
        }
        self
    }

    /// The digest of what has been added.
    pub fn finish(&self) -> Digest {
        Digest(self.0.clone().finalize().into())
    }
}
