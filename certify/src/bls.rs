//! BLS12-381 keys for the [`quorum`](crate::quorum) types. A certificate then holds one aggregate signature of 96
//! bytes, however many voters signed.
//!
//! This is the scheme with proofs of possession, keys in G1 and signatures in G2, from the IETF's draft on BLS
//! signatures. Without such a proof, a voter could choose a key that cancels those of the others, and sign for them
//! all. So the only way to a [`PublicKey`] from bytes is together with its proof.
//!
//! The arithmetic is [`blst`]'s. It verifies on a pool of threads, unless you turn on its feature `no-threads`.
//!
//! ```
//! use certify::bls::{PublicKey, SecretKey};
//!
//! let secret = SecretKey::from_seed([1; 32]);
//! let (bytes, proof) = (*secret.public().as_bytes(), secret.prove_possession());
//! let key = PublicKey::from_bytes(bytes, &proof)?;
//! assert!(key.verify(b"block 7", &secret.sign(b"block 7")));
//! # Ok::<(), certify::bls::KeyError>(())
//! ```

use alloc::{collections::BTreeMap, sync::Arc, vec::Vec};
use core::fmt;

use blst::{BLST_ERROR::BLST_SUCCESS, min_pk};
use serde::{Deserialize, Serialize};
use stake::Weight;

use crate::quorum::{Key, Message, Sealed};

const SIGNATURE_TAG: &[u8] = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";
const POSSESSION_TAG: &[u8] = b"BLS_POP_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";
/// The bit in the first byte of a compressed point that marks the identity.
const IDENTITY_FLAG: u8 = 0x40;

/// A signing key. It is wiped when dropped.
#[derive(Clone)]
pub struct SecretKey(min_pk::SecretKey);

/// Why bytes are not a usable public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The bytes are not a point of the group G1, or they are its identity.
    #[error("the key is not a usable point of BLS12-381")]
    NotAPoint,
    /// The proof is not the one for this key.
    #[error("the proof of possession is not that of the key")]
    Unproven,
}

/// A key whose holder has proven that it knows the secret.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublicKey {
    bytes: [u8; 48],
    point: min_pk::PublicKey,
}

/// One signature or an aggregate of many, as a compressed point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "log_core::bytes")] pub [u8; 96]);

/// The proof that the holder of a public key knows its secret. Publish it with the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Possession(#[serde(with = "log_core::bytes")] pub [u8; 96]);

impl SecretKey {
    /// Derives a key from 32 uniformly random bytes. To store the key, store them.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(min_pk::SecretKey::key_gen(&seed, &[]).expect("32 bytes are enough for a key"))
    }

    /// The key that checks this one's signatures.
    pub fn public(&self) -> PublicKey {
        let point = self.0.sk_to_pk();
        PublicKey { bytes: point.compress(), point }
    }

    /// The proof that others need to accept the public key.
    pub fn prove_possession(&self) -> Possession {
        Possession(self.0.sign(self.public().as_bytes(), POSSESSION_TAG, &[]).compress())
    }

    /// Signs `message`.
    pub fn sign(&self, message: &[u8]) -> Signature {
        Signature(self.0.sign(message, SIGNATURE_TAG, &[]).compress())
    }
}

impl PublicKey {
    /// Reads a compressed key, and checks its proof of possession. That takes as long as checking a signature.
    pub fn from_bytes(bytes: [u8; 48], proof: &Possession) -> Result<Self, KeyError> {
        let point = min_pk::PublicKey::uncompress(&bytes).ok().filter(|it| it.validate().is_ok());
        let point = point.ok_or(KeyError::NotAPoint)?;
        let is_proven = is_signed(&proof.0, POSSESSION_TAG, &[&bytes], &[&point]);
        is_proven.then_some(Self { bytes, point }).ok_or(KeyError::Unproven)
    }

    /// The compressed encoding.
    pub fn as_bytes(&self) -> &[u8; 48] {
        &self.bytes
    }

    /// Whether `signature` is this key's signature on `message`.
    #[must_use]
    pub fn verify(&self, message: &[u8], signature: &Signature) -> bool {
        is_signed(&signature.0, SIGNATURE_TAG, &[message], &[&self.point])
    }
}

/// Whether `signature` is in the group G2, and is the sum of each key's signature on its message.
fn is_signed(
    signature: &[u8; 96],
    tag: &[u8],
    messages: &[&[u8]],
    keys: &[&min_pk::PublicKey],
) -> bool {
    min_pk::Signature::uncompress(signature)
        .is_ok_and(|point| point.aggregate_verify(true, messages, tag, keys, false) == BLST_SUCCESS)
}

impl Sealed for PublicKey {}

impl Key for PublicKey {
    type Signature = Signature;
    type Combined = Signature;
    type Table = Arc<[PublicKey]>;

    const AGGREGATES: bool = true;

    fn encoding(&self) -> &[u8] {
        &self.bytes
    }

    fn table(members: Vec<(Self, Weight)>) -> Self::Table {
        members.into_iter().map(|(key, _)| key).collect()
    }

    fn forged(table: &Self::Table, messages: &[Message], signatures: &[Signature]) -> Vec<usize> {
        let is_valid = |index: &usize| {
            let (signer, message) = messages[*index];
            table.get(signer.index()).is_some_and(|key| key.verify(message, &signatures[*index]))
        };
        (0..messages.len()).filter(|index| !is_valid(index)).collect()
    }

    fn combine(signatures: &[Signature]) -> Option<Signature> {
        let identity = min_pk::Signature::from(blst::blst_p2_affine::default());
        let mut sum = min_pk::AggregateSignature::from_signature(&identity);
        for signature in signatures {
            sum.add_signature(&min_pk::Signature::uncompress(&signature.0).ok()?, false).ok()?;
        }
        Some(Signature(sum.to_signature().compress()))
    }

    fn verify_combined(table: &Self::Table, messages: &[Message], combined: &Signature) -> bool {
        let mut by_message = BTreeMap::<_, Vec<_>>::new();
        for (signer, message) in messages {
            let Some(key) = table.get(signer.index()) else { return false };
            by_message.entry(*message).or_default().push(&key.point);
        }
        let mut sums = Vec::with_capacity(by_message.len());
        for (message, keys) in by_message {
            let Ok(sum) = min_pk::AggregatePublicKey::aggregate(&keys, false) else { return false };
            let sum = sum.to_public_key();
            // Voters who conspire can hold keys that add up to the identity. Their valid signatures cancel too, but blst
            // would refuse the whole certificate for that sum.
            if sum.compress()[0] & IDENTITY_FLAG == 0 {
                sums.push((message, sum));
            }
        }
        let (messages, keys): (Vec<_>, Vec<_>) = sums.iter().map(|(it, key)| (*it, key)).unzip();
        is_signed(&combined.0, SIGNATURE_TAG, &messages, &keys)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "SecretKey(for {:?})", self.public())
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.bytes[..6].iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}
