//! Ed25519 keys and signatures, and the stable id of a validator.
//!
//! Signing follows RFC 8032. Verification follows ZIP 215, so that a signature gets the same result alone and in a
//! batch.

use core::fmt;

use curve25519_dalek::{EdwardsPoint, edwards::CompressedEdwardsY};
use ed25519_dalek::{Signer, SigningKey};
use log_core::{Digest, Hasher};
use serde::{Deserialize, Serialize};

/// A signing key. It is wiped when dropped.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    /// The key with this RFC 8032 secret, which must be 32 uniformly random bytes.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The RFC 8032 secret, for storing the key.
    pub fn seed(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    /// The key that checks this one's signatures.
    pub fn public(&self) -> PublicKey {
        let key = self.0.verifying_key();
        PublicKey { bytes: key.to_bytes(), point: key.to_edwards() }
    }

    /// Signs `message` with Ed25519, as RFC 8032 specifies.
    pub fn sign(&self, message: &[u8]) -> Signature {
        Signature(self.0.sign(message).to_bytes())
    }

    /// A secret that depends on this key and on `context`, and reveals nothing about the key.
    pub fn derive(&self, context: &Digest) -> [u8; 32] {
        Hasher::new("derived secret").bytes(self.0.as_bytes()).digest(context).finish().0
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "SecretKey(for {:?})", self.public())
    }
}

/// Why 32 bytes are not a usable public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The bytes are not the canonical encoding of a curve point.
    #[error("the key is not a point of the curve")]
    NotAPoint,
    /// Anyone could sign for this key.
    #[error("the key has small order, so anyone could sign for it")]
    SmallOrder,
}

/// A key that checks signatures. It is never of small order.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "ValidatorId", into = "ValidatorId")]
pub struct PublicKey {
    bytes: [u8; 32],
    pub(crate) point: EdwardsPoint,
}

impl PublicKey {
    /// Reads an RFC 8032 public key.
    pub fn from_bytes(bytes: [u8; 32]) -> Result<Self, KeyError> {
        let point = CompressedEdwardsY(bytes).decompress_rfc8032().ok_or(KeyError::NotAPoint)?;
        if point.is_small_order() { Err(KeyError::SmallOrder) } else { Ok(Self { bytes, point }) }
    }

    /// The RFC 8032 encoding.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.bytes
    }

    /// Whether `signature` is this key's signature on `message`, by the rules of ZIP 215.
    #[must_use]
    pub fn verify(&self, message: &[u8], signature: &Signature) -> bool {
        crate::batch::verify_one(self, message, signature)
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for PublicKey {}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Digest(self.bytes).fmt(f)
    }
}

impl TryFrom<ValidatorId> for PublicKey {
    type Error = KeyError;

    fn try_from(id: ValidatorId) -> Result<Self, KeyError> {
        id.key()
    }
}

/// An Ed25519 signature.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "log_core::bytes")] pub [u8; 64]);

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0[..6].iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// The paper's identifier: the permanent public key by which links and the stake function know a validator. The key
/// that signs votes is separate. It displays as hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ValidatorId(#[serde(with = "log_core::bytes")] pub [u8; 32]);

impl ValidatorId {
    /// The id of whoever holds this key.
    pub fn of(key: &PublicKey) -> Self {
        Self(key.bytes)
    }

    /// The key that authenticates this id.
    pub fn key(&self) -> Result<PublicKey, KeyError> {
        PublicKey::from_bytes(self.0)
    }
}

impl From<PublicKey> for ValidatorId {
    fn from(key: PublicKey) -> Self {
        Self::of(&key)
    }
}

impl fmt::Display for ValidatorId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&Digest(self.0), f)
    }
}

impl fmt::Debug for ValidatorId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}
