//! Sums of multiples of points, by Straus's method: all terms share one chain of doublings.
//!
//! Each lane has a sum of its own. A point without a table first gets eight multiples, and adds one of them for each digit
//! of its scalar to that digit's *column*. It is then done with, so its multiples stay in the nearest cache however many terms
//! there are. At the end one pass from the highest bit to the lowest doubles the sum, and adds the columns and the multiples from
//! the tables.

use alloc::vec::Vec;
use core::arch::x86_64::*;

use super::curve::Extended;
use super::digits::{Digits, bit_length};
use super::table::from_rows;
use super::vector::{LANES, Mask, load, splat};
use crate::{Base, Multiple, Point, SEGMENT_DIGITS, SEGMENT_WIDTH, SEGMENTS, Segment, Term};

/// The bits of a digit for a point without a table. It divides 64, so no digit spans two words.
const WIDTH: usize = 4;
const LARGEST_DIGIT: usize = 1 << (WIDTH - 1);

const _: () = assert!(SEGMENTS * SEGMENT_DIGITS >= Digits::<SEGMENT_WIDTH>::COUNT);

#[target_feature(enable = "avx512f,avx512ifma")]
pub(crate) fn is_small_order(terms: &[Term]) -> bool {
    sum_of_all(terms).is_small_order() & 1 == 1
}

#[target_feature(enable = "avx512f,avx512ifma")]
pub(crate) fn are_small_order<const N: usize>(sums: &[[Term; N]]) -> Vec<bool> {
    let mut verdicts = Vec::with_capacity(sums.len());
    for chunk in sums.chunks(LANES) {
        let mask = sums_side_by_side(chunk).is_small_order();
        verdicts.extend((0..chunk.len()).map(|lane| mask >> lane & 1 == 1));
    }
    verdicts
}

/// The sum of the terms, in every lane.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn sum_of_all(terms: &[Term]) -> Extended {
    let (mut sums, mut points, mut lane) = (Sums::default(), Points::NONE, 0);
    let mut pieces = 0;
    for Term { base, scalar } in terms {
        match base {
            Base::Point(point) => {
                points.set(lane, point, scalar);
                lane = (lane + 1) % LANES;
                if lane == 0 {
                    sums.add_points(&core::mem::replace(&mut points, Points::NONE));
                }
            }
            Base::Table(table) => {
                let digits = Digits::new(scalar);
                for (index, segment) in table.0.iter().enumerate() {
                    sums.set_piece(pieces / LANES, pieces % LANES, segment, &digits, index);
                    pieces += 1;
                }
            }
        }
    }
    sums.add_points(&points);
    sums.finish().sum_of_lanes()
}

/// Up to eight sums, each in its own lane.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn sums_side_by_side<const N: usize>(chunk: &[[Term; N]]) -> Extended {
    let mut sums = Sums::default();
    for place in 0..N {
        let (mut points, first) = (Points::NONE, sums.lookups.len());
        for (lane, terms) in chunk.iter().enumerate() {
            let Term { base, scalar } = &terms[place];
            match base {
                Base::Point(point) => points.set(lane, point, scalar),
                Base::Table(table) => {
                    let digits = Digits::new(scalar);
                    for (index, segment) in table.0.iter().enumerate() {
                        sums.set_piece(first + index, lane, segment, &digits, index);
                    }
                }
            }
        }
        sums.add_points(&points);
    }
    sums.finish()
}

/// Eight terms whose points have no table.
struct Points {
    points: [Point; LANES],
    digits: [Digits<WIDTH>; LANES],
    /// The length of the longest scalar.
    bits: usize,
}

impl Points {
    const NONE: Self =
        Self { points: [Point::IDENTITY; LANES], digits: [Digits::ZERO; LANES], bits: 0 };

    fn set(&mut self, lane: usize, point: &Point, scalar: &[u8; 32]) {
        self.points[lane] = *point;
        self.digits[lane] = Digits::new(scalar);
        self.bits = self.bits.max(bit_length(scalar));
    }
}

/// For one digit of eight pieces of scalars: the multiple that each lane adds or subtracts.
#[derive(Clone, Copy)]
struct Lookup<'a> {
    rows: [&'a Multiple; LANES],
    negate: Mask,
}

#[derive(Default)]
struct Sums<'a> {
    /// Column `i` is to be multiplied by 2^(WIDTH · i).
    columns: Vec<Extended>,
    lookups: Vec<[Lookup<'a>; SEGMENT_DIGITS]>,
}

impl<'a> Sums<'a> {
    /// Puts piece number `index` of a scalar in one lane of a group of lookups, which exists or is the next.
    fn set_piece(
        &mut self,
        group: usize,
        lane: usize,
        segment: &'a Segment,
        digits: &Digits<SEGMENT_WIDTH>,
        index: usize,
    ) {
        if group == self.lookups.len() {
            self.lookups
                .push([Lookup { rows: [&Multiple::IDENTITY; LANES], negate: 0 }; SEGMENT_DIGITS]);
        }
        for (place, lookup) in self.lookups[group].iter_mut().enumerate() {
            let digit = digits.get(index * SEGMENT_DIGITS + place);
            lookup.rows[lane] = &segment[usize::from(digit.unsigned_abs())];
            lookup.negate |= Mask::from(digit < 0) << lane;
        }
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    fn add_points(&mut self, Points { points, digits, bits }: &Points) {
        if *bits == 0 {
            return;
        }
        let mut multiple = Extended::from_points(points);
        let mut multiples = [Extended::identity().to_addend(); LARGEST_DIGIT + 1];
        multiples[1] = multiple.to_addend();
        let largest = if *bits < WIDTH - 1 { (1 << bits) - 1 } else { LARGEST_DIGIT };
        for size in 2..=largest {
            multiple.add_affine(&multiples[1].rest, 0);
            multiples[size] = multiple.to_addend();
        }
        let count = Digits::<WIDTH>::needed_for(*bits);
        self.columns.resize(count.max(self.columns.len()), Extended::identity());
        for (word, columns) in self.columns[..count].chunks_mut(64 / WIDTH).enumerate() {
            let mut rest = load(&digits.map(|digits| digits.0[word]));
            for column in columns {
                let biased = _mm512_and_si512(rest, splat((1 << WIDTH) - 1));
                let digit = _mm512_sub_epi64(biased, splat(LARGEST_DIGIT as u64));
                rest = _mm512_srli_epi64::<{ WIDTH as u32 }>(rest);
                let (sizes, mut chosen) = (_mm512_abs_epi64(digit), multiples[0]);
                for (size, multiple) in multiples.iter().enumerate().skip(1) {
                    chosen =
                        chosen.select(_mm512_cmpeq_epi64_mask(sizes, splat(size as u64)), multiple);
                }
                column.add(&chosen, _mm512_cmplt_epi64_mask(digit, _mm512_setzero_si512()));
            }
        }
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    fn finish(&self) -> Extended {
        let places = if self.lookups.is_empty() { 0 } else { SEGMENT_DIGITS };
        let bits = (self.columns.len() * WIDTH).max(places * SEGMENT_WIDTH);
        // The sum so far is to be multiplied by 2 to the power of `last`, the lowest bit at which anything was added.
        let (mut sum, mut last) = (Extended::identity(), None);
        for bit in (0..bits).rev() {
            let column = self.columns.get(bit / WIDTH).filter(|_| bit % WIDTH == 0);
            let has_lookups = bit % SEGMENT_WIDTH == 0 && bit / SEGMENT_WIDTH < places;
            if column.is_none() && !has_lookups {
                continue;
            }
            sum.double(last.replace(bit).map_or(0, |last| last - bit));
            if let Some(column) = column {
                sum.add(&column.to_addend(), 0);
            }
            if has_lookups {
                for lookups in &self.lookups {
                    let Lookup { rows, negate } = &lookups[bit / SEGMENT_WIDTH];
                    sum.add_affine(&from_rows(rows), *negate);
                }
            }
        }
        sum
    }
}
