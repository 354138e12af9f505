//! Checking many Ed25519 signatures at once, under any keys and on any messages. A *batch* here is a set of signatures,
//! and not of transactions.
//!
//! Each signature gets the verdict that [`PublicKey::from_bytes`](crate::PublicKey::from_bytes) and
//! [`verify`](crate::PublicKey::verify) would give it, whatever else is in the batch and on every processor. For votes,
//! the [`quorum`](crate::quorum) types are faster still, since they precompute for the voters' keys.
//!
//! The rules are those of ZIP 215, but for one difference: a key of small order, or in an encoding that is not
//! canonical, signs nothing here. ZIP 215 accepts such keys, so this matters if you must agree with another verifier.
//!
//! ```
//! use certify::{SecretKey, batch};
//!
//! let secret = SecretKey::from_seed([1; 32]);
//! let (key, signature) = (secret.public(), secret.sign(b"pay alice"));
//! let claim = |message| batch::Claim { key: key.as_bytes(), message, signature: &signature };
//! assert!(batch::verify(&[claim(b"pay alice")]));
//! assert_eq!(batch::false_claims(&[claim(b"pay alice"), claim(b"pay eve")]), [1]);
//! ```

mod equation;
mod factors;
mod key_table;
#[cfg(feature = "lanes")]
mod lanes;
mod portable;
#[cfg(feature = "lanes")]
mod products;

use alloc::vec::Vec;

use stake::MemberIndex;

pub(crate) use key_table::KeyTable;
pub(crate) use portable::verify_one;

use crate::{Signature, Signed};

/// How many signatures are checked at once. That many take about two megabytes, and checking more at once is hardly
/// faster.
pub(crate) const MAX_SIGNATURES: usize = 4096;

/// The claim that a key signed a message.
#[derive(Clone, Copy, Debug)]
pub struct Claim<'a> {
    /// The key in its RFC 8032 encoding. If the bytes are not a usable key, the claim is false.
    pub key: &'a [u8; 32],
    /// The bytes that are said to be signed.
    pub message: &'a [u8],
    /// The signature that the key is said to have made.
    pub signature: &'a Signature,
}

/// Whether every claim is true, which is so if there are none.
#[must_use]
pub fn verify(claims: &[Claim<'_>]) -> bool {
    claims.chunks(MAX_SIGNATURES).map(index_keys).all(|(keys, claims)| keys.verify(&claims))
}

/// The indices of the false claims, in order. If there are none, this takes as long as [`verify`].
#[must_use]
pub fn false_claims(claims: &[Claim<'_>]) -> Vec<usize> {
    let mut found = Vec::new();
    for (chunk, (keys, claims)) in claims.chunks(MAX_SIGNATURES).map(index_keys).enumerate() {
        found.extend(keys.false_claims(&claims).iter().map(|index| chunk * MAX_SIGNATURES + index));
    }
    found
}

/// Whether signatures are checked in AVX-512 lanes, which takes the `lanes` feature and a processor that has them.
/// Only the speed depends on it.
pub fn uses_lanes() -> bool {
    #[cfg(feature = "lanes")]
    if certify_lanes::Lanes::detect().is_some() {
        return true;
    }
    false
}

/// A table of the distinct keys, and the claims with each key replaced by its index there.
fn index_keys<'a>(claims: &[Claim<'a>]) -> (KeyTable, Vec<Signed<'a>>) {
    let mut by_key: Vec<usize> = (0..claims.len()).collect();
    // Comparing numbers is quicker than comparing bytes, and the first eight bytes nearly always differ.
    let prefix = |key: &[u8; 32]| u64::from_le_bytes(key.as_chunks().0[0]);
    by_key.sort_unstable_by_key(|index| (prefix(claims[*index].key), claims[*index].key));
    let unindexed = |Claim { message, signature, .. }: &Claim<'a>| Signed {
        signer: MemberIndex(0),
        message,
        signature,
    };
    let (mut keys, mut signed) = (Vec::new(), claims.iter().map(unindexed).collect::<Vec<_>>());
    for index in by_key {
        if keys.last() != Some(claims[index].key) {
            keys.push(*claims[index].key);
        }
        signed[index].signer = MemberIndex(keys.len() as u32 - 1);
    }
    (KeyTable::parse(&keys), signed)
}
