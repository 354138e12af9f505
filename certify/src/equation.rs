//! The cofactored verification equation of one signature: `8(R + kA - sB) = 0`.
//!
//! `A` is the public key, `B` the base point, `(R, s)` the signature, and `k` the hash of `R`, `A` and the message.
//! [`PublicKey::verify`] checks one equation, and [`batch`](crate::batch) checks many at once.

use curve25519_dalek::{EdwardsPoint, Scalar, edwards::CompressedEdwardsY};
use sha2::{Digest as _, Sha512};

use crate::{PublicKey, Signature};

/// One signature, parsed and hashed.
pub(crate) struct Equation {
    pub r: EdwardsPoint,
    pub s: Scalar,
    pub k: Scalar,
}

impl Equation {
    /// Parses and hashes a signature. `None` if `s` is not reduced or `R` is not a curve point. As ZIP 215 requires,
    /// the encoding of `R` need not be canonical.
    pub fn new(key: &PublicKey, message: &[u8], signature: &Signature) -> Option<Self> {
        let (r, s) = (*signature.0.first_chunk()?, *signature.0.last_chunk()?);
        let s = Scalar::from_canonical_bytes(s).into_option()?;
        let hash = Sha512::new_with_prefix(r).chain_update(key.as_bytes()).chain_update(message);
        let k = Scalar::from_bytes_mod_order_wide(&hash.finalize().into());
        Some(Self { r: CompressedEdwardsY(r).decompress()?, s, k })
    }

    pub fn holds(&self, key: &PublicKey) -> bool {
        let r = EdwardsPoint::vartime_double_scalar_mul_basepoint(&self.k, &-key.point, &self.s);
        (r - self.r).is_small_order()
    }
}
