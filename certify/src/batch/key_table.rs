//! A list of signers' keys, ready to check their signatures with the fastest [`Arithmetic`] that the processor has.

use alloc::{vec, vec::Vec};
use core::cmp::Reverse;

use stake::{MemberIndex, Weight};

use super::equation::{Arithmetic, Challenge, Equation, Rank, commitment, response};
#[cfg(feature = "lanes")]
use super::lanes::InLanes;
use super::portable::Portable;
use crate::{PublicKey, Signed};

type RankedKey = (Rank, [u8; 32]);

pub(crate) struct KeyTable {
    /// Each signer's key, by the signer's index. `None` stands for bytes that are not a usable key.
    keys: Vec<Option<RankedKey>>,
    arithmetic: Chosen,
}

enum Chosen {
    Portable(Portable),
    #[cfg(feature = "lanes")]
    InLanes(InLanes),
}

impl KeyTable {
    /// For a committee. A certificate holds the heaviest signers, so theirs are the keys worth precomputing for.
    pub fn of_members(members: &[(PublicKey, Weight)]) -> Self {
        let mut ranked: Vec<_> = members.iter().enumerate().collect();
        ranked.sort_by_key(|(_, (_, weight))| Reverse(*weight));
        let mut keys = vec![None; ranked.len()];
        for (rank, (index, (key, _))) in ranked.iter().enumerate() {
            keys[*index] = Some((Rank(rank), *key.as_bytes()));
        }
        let ranked = ranked.into_iter().map(|(_, (key, _))| key);
        #[cfg(feature = "lanes")]
        if let Some(lanes) = certify_lanes::Lanes::detect() {
            let encodings: Vec<_> = ranked.clone().map(|key| *key.as_bytes()).collect();
            if let Some(points) = lanes.decompress(&encodings).into_iter().collect() {
                return Self { keys, arithmetic: Chosen::InLanes(InLanes::new(lanes, points)) };
            }
        }
        Self { keys, arithmetic: Chosen::Portable(Portable::new(ranked.map(|key| key.point))) }
    }

    /// For keys that have not been checked.
    pub fn parse(encodings: &[[u8; 32]]) -> Self {
        #[cfg(feature = "lanes")]
        if let Some(lanes) = certify_lanes::Lanes::detect() {
            let (keys, points) = rank_usable(encodings, super::lanes::parse_keys(lanes, encodings));
            return Self { keys, arithmetic: Chosen::InLanes(InLanes::new(lanes, points)) };
        }
        let parse = |bytes: &[u8; 32]| Some(PublicKey::from_bytes(*bytes).ok()?.point);
        let (keys, points) = rank_usable(encodings, encodings.iter().map(parse));
        Self { keys, arithmetic: Chosen::Portable(Portable::new(points)) }
    }

    /// The signer's key, if it has one.
    pub fn key(&self, signer: MemberIndex) -> Option<&[u8; 32]> {
        self.ranked(signer).map(|(_, bytes)| bytes)
    }

    fn ranked(&self, signer: MemberIndex) -> Option<&RankedKey> {
        self.keys.get(signer.index())?.as_ref()
    }

    /// Whether every claim is true.
    pub fn verify(&self, claims: &[Signed]) -> bool {
        match &self.arithmetic {
            Chosen::Portable(arithmetic) => self.verify_with(arithmetic, claims),
            #[cfg(feature = "lanes")]
            Chosen::InLanes(arithmetic) => self.verify_with(arithmetic, claims),
        }
    }

    /// The indices of the false claims, in order.
    pub fn false_claims(&self, claims: &[Signed]) -> Vec<usize> {
        match &self.arithmetic {
            Chosen::Portable(arithmetic) => self.false_claims_with(arithmetic, claims),
            #[cfg(feature = "lanes")]
            Chosen::InLanes(arithmetic) => self.false_claims_with(arithmetic, claims),
        }
    }

    fn verify_with(&self, arithmetic: &impl Arithmetic, claims: &[Signed]) -> bool {
        let (equations, malformed) = self.equations(arithmetic, claims);
        malformed.is_empty() && arithmetic.all_hold(&equations)
    }

    fn false_claims_with(&self, arithmetic: &impl Arithmetic, claims: &[Signed]) -> Vec<usize> {
        let (equations, mut found) = self.equations(arithmetic, claims);
        let failing = arithmetic.failing(&equations);
        if !failing.is_empty() {
            let well_formed = (0..claims.len()).filter(|index| found.binary_search(index).is_err());
            let well_formed: Vec<_> = well_formed.collect();
            found.extend(failing.into_iter().map(|equation| well_formed[equation]));
            found.sort_unstable();
        }
        found
    }

    /// The equations of the claims that have one, and the indices of those that are too malformed for that.
    fn equations<A: Arithmetic>(
        &self,
        arithmetic: &A,
        claims: &[Signed],
    ) -> (Vec<Equation<A::Point>>, Vec<usize>) {
        let commitments: Vec<_> = claims.iter().map(|claim| *commitment(claim.signature)).collect();
        let points = arithmetic.decompress(&commitments);
        let (mut equations, mut malformed) = (Vec::with_capacity(claims.len()), Vec::new());
        let mut challenges = Vec::with_capacity(claims.len());
        for (index, (claim, r)) in claims.iter().zip(points).enumerate() {
            match (self.ranked(claim.signer), r, response(claim.signature)) {
                (Some((rank, key)), Some(r), Some(s)) => {
                    challenges.push(Challenge {
                        r: &commitments[index],
                        key,
                        message: claim.message,
                    });
                    equations.push(Equation { key: *rank, r, s, hash: [0; 64] });
                }
                _ => malformed.push(index),
            }
        }
        for (equation, hash) in equations.iter_mut().zip(arithmetic.hash(&challenges)) {
            equation.hash = hash;
        }
        (equations, malformed)
    }
}

/// Gives a rank to each encoding that has a point, and lists those points by rank.
fn rank_usable<Point>(
    encodings: &[[u8; 32]],
    points: impl IntoIterator<Item = Option<Point>>,
) -> (Vec<Option<RankedKey>>, Vec<Point>) {
    let mut usable = Vec::with_capacity(encodings.len());
    let keys = encodings.iter().zip(points).map(|(bytes, point)| {
        usable.push(point?);
        Some((Rank(usable.len() - 1), *bytes))
    });
    (keys.collect(), usable)
}
