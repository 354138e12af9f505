//! The arithmetic for processors with AVX-512 IFMA, on [`certify_lanes`].

use alloc::{boxed::Box, vec, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering};

use certify_lanes::{Base, Input, Lanes, Point, Table, Term};
use curve25519_dalek::{Scalar, constants::ED25519_BASEPOINT_POINT};
use once_cell::race::OnceBox;

use super::equation::{Arithmetic, Challenge, Equation, Rank, distinct_keys, halves};
use super::{factors::Factors, products::SumOfProducts};

const LANES: usize = 8;
/// How many of the first keys may get a table of precomputed multiples.
const MAX_TABLES: usize = 1024;

/// The y of each point of small order: 0, 1, −1, and the two of order eight.
const SMALL_ORDER_YS: [[u128; 2]; 5] = [
    [0, 0],
    [0, 1],
    [P[0], P[1] - 1],
    [0x05fc536d880238b13933c6d305acdfd5, 0xf098eff289f4c345b027b2c28f95e826],
    [0x7a03ac9277fdc74ec6cc392cfa53202a, 0x0f67100d760b3cba4fd84d3d706a17c7],
];
/// The field's prime, 2^255 − 19, with its high half first.
const P: [u128; 2] = [u128::MAX >> 1, u128::MAX - 18];

pub(super) struct InLanes {
    lanes: Lanes,
    /// By rank.
    keys: Vec<Point>,
    /// Each has the tables of the next eight keys.
    groups: Vec<Group>,
}

/// The tables are built for the second batch that has one of the group's keys, so that a caller who checks only one
/// certificate does not pay for them.
#[derive(Default)]
struct Group {
    tables: OnceBox<Vec<Table>>,
    used: AtomicBool,
}

/// The point of each encoding that [`PublicKey::from_bytes`](crate::PublicKey::from_bytes) accepts.
pub(super) fn parse_keys(
    lanes: Lanes,
    encodings: &[[u8; 32]],
) -> impl Iterator<Item = Option<Point>> {
    lanes.decompress(encodings).into_iter().zip(encodings).map(|(point, bytes)| {
        let [high, low] = halves(bytes);
        let y = [high & P[0], low];
        // A sign bit is not canonical only where x is zero, and those points have small order.
        point.filter(|_| y < P && !SMALL_ORDER_YS.contains(&y))
    })
}

impl InLanes {
    pub fn new(lanes: Lanes, keys: Vec<Point>) -> Self {
        let groups = (0..keys.len().min(MAX_TABLES).div_ceil(LANES)).map(|_| Group::default());
        Self { lanes, groups: groups.collect(), keys }
    }

    /// −B, so that no scalar has to be negated.
    fn negated_base_point(&self) -> Base<'static> {
        static TABLE: OnceBox<Table> = OnceBox::new();
        Base::Table(TABLE.get_or_init(|| {
            let point = self.lanes.decompress(&[(-ED25519_BASEPOINT_POINT).compress().0]).remove(0);
            let point = point.expect("the base point is on the curve");
            Box::new(self.lanes.tables(&[point]).remove(0))
        }))
    }

    fn key(&self, Rank(rank): Rank) -> Base<'_> {
        match self.groups.get(rank / LANES).and_then(|group| group.tables.get()) {
            Some(tables) => Base::Table(&tables[rank % LANES]),
            None => Base::Point(&self.keys[rank]),
        }
    }

    /// Returns the [`distinct_keys`] of a batch, and builds the tables that are now due.
    fn note_use(&self, equations: &[Equation<Point>]) -> Vec<Rank> {
        let signers = distinct_keys(equations);
        for ranks in signers.chunk_by(|a, b| a.0 / LANES == b.0 / LANES) {
            let index = ranks[0].0 / LANES;
            let Some(Group { tables, used }) = self.groups.get(index) else { break };
            if tables.get().is_none() && used.swap(true, Ordering::Relaxed) {
                let keys = &self.keys[index * LANES..self.keys.len().min((index + 1) * LANES)];
                tables.get_or_init(|| Box::new(self.lanes.tables(keys)));
            }
        }
        signers
    }

    fn terms<'a>(&'a self, equation: &'a Equation<Point>) -> [Term<'a>; 3] {
        [
            Term { base: Base::Point(&equation.r), scalar: Scalar::ONE.to_bytes() },
            Term { base: self.key(equation.key), scalar: equation.k().to_bytes() },
            Term { base: self.negated_base_point(), scalar: equation.s },
        ]
    }

    /// Checks each equation alone.
    fn each_failing(&self, equations: &[Equation<Point>]) -> Vec<usize> {
        let verdicts = match equations {
            // One sum is spread over the lanes, where several would have a lane each.
            [equation] => Vec::from([self.lanes.is_small_order(&self.terms(equation))]),
            _ => {
                let sums: Vec<_> = equations.iter().map(|equation| self.terms(equation)).collect();
                self.lanes.are_small_order(&sums)
            }
        };
        (0..equations.len()).filter(|index| !verdicts[*index]).collect()
    }

    fn combination_holds(&self, equations: &[Equation<Point>], signers: &[Rank]) -> bool {
        let mut factors = Factors::new(equations);
        let mut base = SumOfProducts::default();
        let mut merged = vec![SumOfProducts::default(); signers.len()];
        let mut terms = Vec::with_capacity(equations.len() + signers.len() + 1);
        for Equation { key, r, s, hash } in equations {
            let factor = factors.short();
            base.add(factor, s);
            merged[signers.partition_point(|signer| signer < key)].add(factor, hash);
            terms.push(Term { base: Base::Point(r), scalar: Scalar::from(factor).to_bytes() });
        }
        let keys = signers.iter().map(|rank| self.key(*rank)).zip(&merged);
        let others = keys.chain([(self.negated_base_point(), &base)]);
        terms.extend(others.map(|(base, sum)| Term { base, scalar: sum.reduce().to_bytes() }));
        self.lanes.is_small_order(&terms)
    }
}

impl Arithmetic for InLanes {
    type Point = Point;

    fn decompress(&self, encodings: &[[u8; 32]]) -> Vec<Option<Point>> {
        self.lanes.decompress(encodings)
    }

    fn hash(&self, challenges: &[Challenge]) -> Vec<[u8; 64]> {
        let inputs = challenges.iter().map(|Challenge { r, key, message }| {
            let mut head = [0; 64];
            head.copy_from_slice([**r, **key].as_flattened());
            Input { head, rest: message }
        });
        self.lanes.sha512(&inputs.collect::<Vec<_>>())
    }

    fn all_hold(&self, equations: &[Equation<Point>]) -> bool {
        let signers = self.note_use(equations);
        if equations.len() <= LANES {
            return self.each_failing(equations).is_empty();
        }
        self.combination_holds(equations, &signers)
    }

    /// A combination that fails is wasted work. Checking a few equations alone costs little more than their share of it, and
    /// if many are false, one of those few is likely to be.
    fn failing(&self, equations: &[Equation<Point>]) -> Vec<usize> {
        self.note_use(equations);
        let (sample, rest) = equations.split_at(equations.len().min(LANES));
        let mut failing = self.each_failing(sample);
        if !failing.is_empty()
            || rest.len() <= LANES
            || !self.combination_holds(rest, &distinct_keys(rest))
        {
            failing.extend(self.each_failing(rest).into_iter().map(|index| sample.len() + index));
        }
        failing
    }
}
