//! The arithmetic for every processor, on curve25519-dalek.

use alloc::{boxed::Box, vec, vec::Vec};
use core::iter::once;
use core::sync::atomic::{AtomicBool, Ordering};

use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::edwards::{CompressedEdwardsY, VartimeEdwardsPrecomputation};
use curve25519_dalek::traits::{VartimeMultiscalarMul, VartimePrecomputedMultiscalarMul};
use curve25519_dalek::{EdwardsPoint, Scalar};
use once_cell::race::OnceBox;
use sha2::{Digest as _, Sha512};

use super::equation::{Arithmetic, Challenge, Equation, Rank, commitment, distinct_keys, response};
use super::factors::Factors;
use crate::{PublicKey, Signature};

/// How many of the first keys get a table of precomputed multiples. It is also the most signatures that are checked
/// at once with those tables. Each table takes 10 KiB, and more than this many do not stay in the CPU cache.
const MAX_TABLES: usize = 256;
/// Using the precomputed tables costs a little for every key down to the last signer, whether or not that key has
/// signed. So they are used only if at least one in this many of those keys has signed.
const MAX_KEYS_PER_SIGNER: usize = 4;
/// From this many points on, curve25519-dalek multiplies by Pippenger's bucket method, which gains nothing from sparse
/// factors (those with few non-zero digits).
const MIN_POINTS_FOR_BUCKETS: usize = 190;

pub(super) struct Portable {
    /// By rank.
    keys: Vec<EdwardsPoint>,
    /// Precomputed multiples of the base point and of the first keys. They are built for the second set of signatures
    /// that could use them, so that a caller who checks only one certificate does not pay for them.
    tables: OnceBox<VartimeEdwardsPrecomputation>,
    /// Whether a set of signatures has been checked that precomputed multiples would speed up. The first such set only
    /// raises this flag, and the second builds `tables`.
    used: AtomicBool,
}

/// Checks one signature, with nothing precomputed for its key.
pub(crate) fn verify_one(key: &PublicKey, message: &[u8], signature: &Signature) -> bool {
    let encoding = commitment(signature);
    let Some(s) = response(signature) else { return false };
    let Some(r) = CompressedEdwardsY(*encoding).decompress() else { return false };
    let hash = hash(&Challenge { r: encoding, key: key.as_bytes(), message });
    holds(&key.point, &Equation { key: Rank(0), r, s, hash })
}

fn hash(Challenge { r, key, message }: &Challenge) -> [u8; 64] {
    Sha512::new_with_prefix(r).chain_update(key).chain_update(message).finalize().into()
}

fn holds(key: &EdwardsPoint, equation: &Equation<EdwardsPoint>) -> bool {
    let r = EdwardsPoint::vartime_double_scalar_mul_basepoint(&equation.k(), &-key, &equation.s());
    (r - equation.r).is_small_order()
}

impl Portable {
    pub fn new(keys: impl IntoIterator<Item = EdwardsPoint>) -> Self {
        Self { keys: Vec::from_iter(keys), tables: OnceBox::new(), used: AtomicBool::new(false) }
    }

    fn holds(&self, equation: &Equation<EdwardsPoint>) -> bool {
        holds(&self.keys[equation.key.0], equation)
    }

    fn tables(&self, signers: &[Rank], signatures: usize) -> Option<&VartimeEdwardsPrecomputation> {
        let worthwhile = signatures <= MAX_TABLES
            && signers.last()?.0 < MAX_TABLES.min(signers.len() * MAX_KEYS_PER_SIGNER);
        (worthwhile && self.used.swap(true, Ordering::Relaxed)).then(|| {
            self.tables.get_or_init(|| {
                let points =
                    once(&ED25519_BASEPOINT_POINT).chain(self.keys.iter().take(MAX_TABLES));
                Box::new(VartimeEdwardsPrecomputation::new(points))
            })
        })
    }
}

impl Arithmetic for Portable {
    type Point = EdwardsPoint;

    fn decompress(&self, encodings: &[[u8; 32]]) -> Vec<Option<EdwardsPoint>> {
        encodings.iter().map(|bytes| CompressedEdwardsY(*bytes).decompress()).collect()
    }

    fn hash(&self, challenges: &[Challenge]) -> Vec<[u8; 64]> {
        challenges.iter().map(hash).collect()
    }

    fn all_hold(&self, equations: &[Equation<EdwardsPoint>]) -> bool {
        if equations.len() < 2 {
            return equations.iter().all(|equation| self.holds(equation));
        }
        let signers = distinct_keys(equations);
        let tables = self.tables(&signers, equations.len());

        let mut source = Factors::new(equations);
        let sparse =
            tables.is_some() || 1 + signers.len() + equations.len() < MIN_POINTS_FOR_BUCKETS;
        let draw = |_| if sparse { source.sparse() } else { source.short().into() };
        let factors: Vec<_> = equations.iter().map(draw).collect();

        let (mut base, mut merged) = (Scalar::ZERO, vec![Scalar::ZERO; signers.len()]);
        for (equation, factor) in equations.iter().zip(&factors) {
            base -= factor * equation.s();
            merged[signers.partition_point(|key| *key < equation.key)] += factor * equation.k();
        }
        let commitments = equations.iter().map(|equation| &equation.r);
        let sum = if let Some(tables) = tables {
            let mut scalars = vec![base];
            for (rank, scalar) in signers.iter().zip(merged) {
                scalars.resize(1 + rank.0, Scalar::ZERO);
                scalars.push(scalar);
            }
            tables.vartime_mixed_multiscalar_mul(scalars, &factors, commitments)
        } else {
            let keys = signers.iter().map(|rank| &self.keys[rank.0]);
            EdwardsPoint::vartime_multiscalar_mul(
                once(&base).chain(&merged).chain(&factors),
                once(&ED25519_BASEPOINT_POINT).chain(keys).chain(commitments),
            )
        };
        sum.is_small_order()
    }

    fn failing(&self, equations: &[Equation<EdwardsPoint>]) -> Vec<usize> {
        if equations.len() > 1 && self.all_hold(equations) {
            return Vec::new();
        }
        (0..equations.len()).filter(|index| !self.holds(&equations[*index])).collect()
    }
}
