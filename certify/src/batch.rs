//! Batch verification: checking many signatures of one committee at once. It is what
//! [`EpochCommittee::verify`](crate::EpochCommittee::verify) runs. A *batch* here is a set of signatures, and not of
//! transactions.
//!
//! Each signature gives an [`Equation`]. A batch is valid if a combination of its equations with random [`Factors`]
//! holds. Only a small-order component could make that result differ from checking each signature alone, and
//! multiplying by the cofactor removes every such component. Each key has one term in the combination, however many of
//! the signatures are its own.

use alloc::{boxed::Box, vec, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering};
use core::{cmp::Reverse, iter::once};

use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::edwards::VartimeEdwardsPrecomputation;
use curve25519_dalek::traits::{VartimeMultiscalarMul, VartimePrecomputedMultiscalarMul};
use curve25519_dalek::{EdwardsPoint, Scalar};
use once_cell::race::OnceBox;
use stake::MemberIndex;

use crate::{Members, PublicKey, equation::Equation, factors::Factors};

/// How many of the heaviest keys get a table of precomputed multiples. It is also the most signatures that are checked
/// at once with those tables. Each table takes 10 KiB, and more than this many do not stay in the CPU cache.
const MAX_TABLES: usize = 256;
/// Using the precomputed tables costs a little for every key down to the lightest signer, whether or not that key has
/// signed. So they are used only if at least one in this many of those keys has signed.
const MAX_KEYS_PER_SIGNER: usize = 4;
/// From this many points on, curve25519-dalek multiplies by Pippenger's bucket method, which gains nothing from sparse
/// factors (those with few non-zero digits).
const MIN_POINTS_FOR_BUCKETS: usize = 190;

/// A key's place in a [`KeyTable`], heaviest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(usize);

/// The signing keys of a committee, heaviest first. A certificate holds the heaviest signers, so the first keys are the
/// ones worth precomputing for.
pub(crate) struct KeyTable {
    keys: Vec<PublicKey>,
    /// Each member's rank, by member index.
    ranks: Vec<Rank>,
    /// Precomputed multiples of the base point and of the heaviest keys. They are built for the second set of
    /// signatures that could use them, so that a caller who checks only one certificate does not pay for them.
    tables: OnceBox<VartimeEdwardsPrecomputation>,
    /// Whether a set of signatures has been checked that precomputed multiples would speed up. The first such set only
    /// raises this flag, and the second builds `tables`.
    used: AtomicBool,
}

impl KeyTable {
    pub fn new(members: &Members) -> Self {
        let mut ranked: Vec<_> = members.committee().members().collect();
        ranked.sort_by_key(|(_, _, weight)| Reverse(*weight));
        let mut ranks = vec![Rank(0); ranked.len()];
        ranked
            .iter()
            .enumerate()
            .for_each(|(rank, (member, ..))| ranks[member.index()] = Rank(rank));
        let keys = ranked.iter().filter_map(|(member, ..)| Some(members.keys(*member)?.signing));
        Self { keys: keys.collect(), ranks, tables: OnceBox::new(), used: AtomicBool::new(false) }
    }

    pub fn get(&self, member: MemberIndex) -> Option<(Rank, &PublicKey)> {
        self.ranks.get(member.index()).map(|rank| (*rank, &self.keys[rank.0]))
    }

    /// Whether every signature's equation holds. Each comes with the rank of its signer's key.
    pub fn all_hold(&self, equations: &[(Rank, Equation)]) -> bool {
        match equations {
            [] => return true,
            [(rank, equation)] => return equation.holds(&self.keys[rank.0]),
            _ => {}
        }
        let mut signers: Vec<_> = equations.iter().map(|(rank, _)| *rank).collect();
        signers.sort_unstable();
        signers.dedup();
        let tables = self.tables(&signers, equations.len());

        let mut source = Factors::new(equations.iter().map(|(_, equation)| equation));
        let sparse =
            tables.is_some() || 1 + signers.len() + equations.len() < MIN_POINTS_FOR_BUCKETS;
        let draw = if sparse { Factors::sparse } else { Factors::short };
        let factors: Vec<_> = equations.iter().map(|_| draw(&mut source)).collect();

        let (mut base, mut merged) = (Scalar::ZERO, vec![Scalar::ZERO; signers.len()]);
        for ((rank, equation), factor) in equations.iter().zip(&factors) {
            base -= factor * equation.s;
            merged[signers.partition_point(|signer| signer < rank)] += factor * equation.k;
        }
        let commitments = equations.iter().map(|(_, equation)| &equation.r);
        let sum = if let Some(tables) = tables {
            let mut scalars = vec![base];
            for (rank, scalar) in signers.iter().zip(merged) {
                scalars.resize(1 + rank.0, Scalar::ZERO);
                scalars.push(scalar);
            }
            tables.vartime_mixed_multiscalar_mul(scalars, &factors, commitments)
        } else {
            let keys = signers.iter().map(|rank| &self.keys[rank.0].point);
            EdwardsPoint::vartime_multiscalar_mul(
                once(&base).chain(&merged).chain(&factors),
                once(&ED25519_BASEPOINT_POINT).chain(keys).chain(commitments),
            )
        };
        sum.is_small_order()
    }

    fn tables(&self, signers: &[Rank], signatures: usize) -> Option<&VartimeEdwardsPrecomputation> {
        let worthwhile = signatures <= MAX_TABLES
            && signers.last()?.0 < MAX_TABLES.min(signers.len() * MAX_KEYS_PER_SIGNER);
        (worthwhile && self.used.swap(true, Ordering::Relaxed)).then(|| {
            self.tables.get_or_init(|| {
                let keys = self.keys.iter().take(MAX_TABLES).map(|key| &key.point);
                let points = once(&ED25519_BASEPOINT_POINT).chain(keys);
                Box::new(VartimeEdwardsPrecomputation::new(points))
            })
        })
    }
}
