//! The cofactored verification equation, `8(R + kA - sB) = 0`, alone and in batches.
//!
//! A batch holds if a random combination of its equations does. Multiplying by the cofactor removes
//! every small-order component, which is the only thing that could make the two verdicts differ.

use alloc::{boxed::Box, vec, vec::Vec};
use core::iter::once;
use core::sync::atomic::{AtomicBool, Ordering};

use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::edwards::{CompressedEdwardsY, VartimeEdwardsPrecomputation};
use curve25519_dalek::traits::{VartimeMultiscalarMul, VartimePrecomputedMultiscalarMul};
use curve25519_dalek::{EdwardsPoint, Scalar};
use once_cell::race::OnceBox;
use sha2::{Digest as _, Sha256, Sha512};

use crate::{PublicKey, Signature};

/// The most keys that get tables. Each takes 10 KiB, and beyond this they fall out of the cache.
const MOST_TABLES: usize = 256;
/// Tables cost a little for every key, signer or not, so one key in this many must have signed.
const LEAST_DENSITY: usize = 4;

/// One signature, parsed and hashed.
pub(crate) struct Equation {
    r: EdwardsPoint,
    s: Scalar,
    k: Scalar,
}

impl Equation {
    /// `None` if `s` is not reduced or `R` is no point. As ZIP 215 asks, `R` need not be canonical.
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

/// A fixed list of keys, against which batches are checked.
pub(crate) struct KeyTable {
    keys: Vec<PublicKey>,
    /// Multiples of the base point and of each key. They are built at the second batch that could
    /// use them, so that checking a single certificate does not pay for them.
    tables: OnceBox<VartimeEdwardsPrecomputation>,
    used: AtomicBool,
}

impl KeyTable {
    pub fn new(keys: Vec<PublicKey>) -> Self {
        Self { keys, tables: OnceBox::new(), used: AtomicBool::new(false) }
    }

    pub fn get(&self, index: usize) -> Option<&PublicKey> {
        self.keys.get(index)
    }

    /// Whether every equation holds for the key with its index.
    pub fn all_hold(&self, equations: &[(usize, Equation)]) -> bool {
        match equations {
            [] => return true,
            [(index, equation)] => return equation.holds(&self.keys[*index]),
            _ => {}
        }
        let factors = factors(equations);
        let terms = || equations.iter().zip(&factors);
        let base = -terms().map(|((_, equation), z)| z * equation.s).sum::<Scalar>();
        let commitments = equations.iter().map(|(_, equation)| &equation.r);
        let sum = if let Some(tables) = self.tables(equations.len()) {
            let mut scalars = vec![Scalar::ZERO; self.keys.len() + 1];
            scalars[0] = base;
            terms().for_each(|((index, equation), z)| scalars[index + 1] += z * equation.k);
            tables.vartime_mixed_multiscalar_mul(scalars, &factors, commitments)
        } else {
            let scalars = terms().map(|((_, equation), z)| z * equation.k);
            let keys = equations.iter().map(|(index, _)| &self.keys[*index].point);
            EdwardsPoint::vartime_multiscalar_mul(
                once(base).chain(scalars).chain(factors.iter().copied()),
                once(&ED25519_BASEPOINT_POINT).chain(keys).chain(commitments),
            )
        };
        sum.is_small_order()
    }

    fn tables(&self, signatures: usize) -> Option<&VartimeEdwardsPrecomputation> {
        let worthwhile = self.keys.len() <= MOST_TABLES.min(signatures * LEAST_DENSITY);
        (worthwhile && self.used.swap(true, Ordering::Relaxed)).then(|| {
            self.tables.get_or_init(|| {
                let keys = self.keys.iter().map(|key| &key.point);
                let points = once(&ED25519_BASEPOINT_POINT).chain(keys);
                Box::new(VartimeEdwardsPrecomputation::new(points))
            })
        })
    }
}

/// A 128-bit factor for each equation, from a hash of them all (`k` covers `R`, the key and the
/// message). A forger cannot choose its signatures to suit the factors, and no randomness is needed.
fn factors(equations: &[(usize, Equation)]) -> Vec<Scalar> {
    let mut transcript = Sha256::new_with_prefix(b"ed25519 batch factors");
    for (_, equation) in equations {
        transcript.update(equation.k.as_bytes());
        transcript.update(equation.s.as_bytes());
    }
    let seed = transcript.finalize();
    let factor = |index: usize| {
        let hash = Sha256::new_with_prefix(seed).chain_update((index as u64).to_be_bytes());
        let mut bytes: [u8; 32] = hash.finalize().into();
        bytes[16..].fill(0);
        Scalar::from_bytes_mod_order(bytes)
    };
    (0..equations.len()).map(factor).collect()
}
