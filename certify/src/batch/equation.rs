//! The cofactored verification equation of one signature: `8(R + kA - sB) = 0`.
//!
//! `A` is the public key, `B` the base point, `(R, s)` the signature, and `k` the hash of `R`, `A` and the message.
//!
//! A batch is valid if a combination of its equations with random [`Factors`](super::factors::Factors) holds. Only a
//! small-order component could make that result differ from checking each signature alone, and multiplying by the
//! cofactor removes every such component. Each key has one term in the combination, however many of the
//! signatures are its own.

use alloc::vec::Vec;

use curve25519_dalek::Scalar;

use crate::Signature;

/// The order of the base point, with its high half first.
const ORDER: [u128; 2] = [1 << 124, 0x14def9dea2f79cd65812631a5cf5d3ed];

/// A key's place among those of an [`Arithmetic`]. The keys that sign most often come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank(pub usize);

/// One signature, parsed and hashed.
pub(super) struct Equation<Point> {
    pub key: Rank,
    pub r: Point,
    /// Little-endian, and under the order of the base point.
    pub s: [u8; 32],
    /// `k`, before it is reduced.
    pub hash: [u8; 64],
}

impl<Point> Equation<Point> {
    pub fn s(&self) -> Scalar {
        Scalar::from_bytes_mod_order(self.s)
    }

    pub fn k(&self) -> Scalar {
        Scalar::from_bytes_mod_order_wide(&self.hash)
    }
}

/// What `k` is the hash of.
pub(super) struct Challenge<'a> {
    pub r: &'a [u8; 32],
    pub key: &'a [u8; 32],
    pub message: &'a [u8],
}

/// A list of keys, with a way to compute on the curve. Every implementation gives the same results.
pub(super) trait Arithmetic {
    type Point;

    /// The point that each encoding names, if any. As ZIP 215 requires, an encoding need not be canonical.
    fn decompress(&self, encodings: &[[u8; 32]]) -> Vec<Option<Self::Point>>;

    /// The SHA-512 of each.
    fn hash(&self, challenges: &[Challenge]) -> Vec<[u8; 64]>;

    fn all_hold(&self, equations: &[Equation<Self::Point>]) -> bool;

    /// The indices of the equations that do not hold, in order.
    fn failing(&self, equations: &[Equation<Self::Point>]) -> Vec<usize>;
}

/// The encoding of `R`.
pub(super) fn commitment(signature: &Signature) -> &[u8; 32] {
    &signature.0.as_chunks().0[0]
}

/// The scalar `s`, or `None` if it is not reduced.
pub(super) fn response(signature: &Signature) -> Option<[u8; 32]> {
    let s = signature.0.as_chunks().0[1];
    (halves(&s) < ORDER).then_some(s)
}

/// A little-endian number with its high half first, so that two compare as numbers do.
pub(super) fn halves(number: &[u8; 32]) -> [u128; 2] {
    [1, 0].map(|half| u128::from_le_bytes(number.as_chunks().0[half]))
}

/// The keys of these equations, in order and each once.
pub(super) fn distinct_keys<Point>(equations: &[Equation<Point>]) -> Vec<Rank> {
    let mut keys: Vec<_> = equations.iter().map(|equation| equation.key).collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nobody can make a valid signature whose `s` is this close to the order, so no test of verdicts reaches the bound.
    #[test]
    fn a_response_is_taken_exactly_if_it_is_under_the_order() {
        let largest = (-Scalar::ONE).to_bytes();
        for (place, value) in (0..32).flat_map(|place| (0..=255).map(move |value| (place, value))) {
            let mut signature = Signature([0; 64]);
            signature.0[32..].copy_from_slice(&largest);
            signature.0[32 + place] = value;
            assert_eq!(response(&signature).is_some(), value <= largest[place]);
        }
    }
}
