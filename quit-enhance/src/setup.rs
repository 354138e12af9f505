//! What an instance is told when it starts.
//!
//! The host builds a [`Setup`] for each id and passes it to [`Protocol::start`](crate::Protocol::start). The id's
//! [`Keys`] sign through the host's [`Authenticator`], so the protocol never holds a signing key.

use std::{fmt, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use zeroize::Zeroizing;

use crate::{Digest, Head, PermissionedId, Roster};

/// Everything fixed about one id in one instance.
#[derive(Clone)]
#[non_exhaustive]
pub struct Setup {
    /// The id that is being run.
    pub id: PermissionedId,
    /// Every id, with the weights, thresholds and leaders.
    pub roster: Arc<Roster>,
    /// The log that this instance continues.
    pub genesis: Head,
    /// The longest that a message takes after the global stabilization time (GST). It is three times the chain's bound
    /// Δ on a packet's delay, since a batch that a message names may have to be fetched.
    pub delta: Duration,
    /// A random seed that is the same at every id, and different in every instance. Faulty ids may have biased it.
    pub public_seed: Digest,
    /// Signs and verifies for this instance alone.
    pub keys: Keys,
    secret_seed: Zeroizing<[u8; 32]>,
}

impl Setup {
    /// For hosts: makes a setup whose `genesis` is the empty log.
    pub fn new(
        id: PermissionedId,
        roster: Arc<Roster>,
        delta: Duration,
        keys: Keys,
        public_seed: Digest,
        secret_seed: [u8; 32],
    ) -> Self {
        let (genesis, secret_seed) = (Head::empty(), Zeroizing::new(secret_seed));
        Self { id, roster, genesis, delta, public_seed, keys, secret_seed }
    }

    /// A random seed that only this id's process knows, and that is the same after a restart. It is wiped when the
    /// setup is dropped.
    pub fn secret_seed(&self) -> &[u8; 32] {
        &self.secret_seed
    }
}

impl fmt::Debug for Setup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Setup").field("id", &self.id).finish_non_exhaustive()
    }
}

/// A signature made by [`Keys::sign`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "log_core::bytes")] pub [u8; 64]);

/// The claim that an id signed a message.
#[derive(Clone, Copy, Debug)]
pub struct Signed<'a> {
    /// The id that is said to have signed. It need not be on the roster.
    pub signer: PermissionedId,
    /// The bytes that `signer` is said to have signed.
    pub message: &'a [u8],
    /// The signature that `signer` is said to have made on `message`.
    pub signature: &'a Signature,
}

/// The host's side of [`Keys`].
pub trait Authenticator: Send + Sync {
    /// Signs deterministically, so that the signature is valid for this id and instance only.
    fn sign(&self, message: &[u8]) -> Signature;
    /// Whether every claimed signature is valid. Whether one counts as valid must not depend on the others that are
    /// checked with it.
    fn verify_all(&self, claims: &[Signed<'_>]) -> bool;
    /// The public key that the validator behind `id` announced for the protocol's own use.
    fn protocol_key(&self, _id: PermissionedId) -> &[u8] {
        &[]
    }
}

/// Signs as one id, and verifies the signatures of all. Nothing signed here is valid in any other
/// instance. Cheap to clone.
#[derive(Clone)]
pub struct Keys(Arc<dyn Authenticator>);

impl Keys {
    /// For hosts: wraps the host's `authenticator`, which holds the real keys.
    pub fn new(authenticator: impl Authenticator + 'static) -> Self {
        Self(Arc::new(authenticator))
    }

    /// Signs as this id.
    pub fn sign(&self, message: &[u8]) -> Signature {
        self.0.sign(message)
    }

    /// Whether `signer` signed `message`.
    #[must_use]
    pub fn verify(&self, signer: PermissionedId, message: &[u8], signature: &Signature) -> bool {
        self.verify_all(&[Signed { signer, message, signature }])
    }

    /// Whether every claimed signature is valid. Several times as fast as checking each alone.
    #[must_use]
    pub fn verify_all(&self, claims: &[Signed<'_>]) -> bool {
        self.0.verify_all(claims)
    }

    /// The public key that the validator behind `id` announced for the protocol's own use, if any.
    pub fn protocol_key(&self, id: PermissionedId) -> &[u8] {
        self.0.protocol_key(id)
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Keys")
    }
}
