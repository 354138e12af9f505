//! Sums of multiples of points, by Straus's method: all terms share one chain of doublings.
//!
//! Each lane has a sum of its own. A point without a table first gets eight multiples, and adds one of them for each digit
//! of its scalar to that digit's *column*. It is then done with, so its multiples stay in the nearest cache however many terms
//! there are. At the end one pass from the highest bit to the lowest doubles the sum, and adds the columns, the multiples from
//! the tables, and those of the last eight points, which skip the columns.

use alloc::vec::Vec;
use core::arch::x86_64::*;

use super::curve::{Addend, Extended};
use super::digits::{Digits, bit_length};
use super::table::from_rows;
use super::vector::{LANES, Mask, load, prefetch, splat};
use crate::{Base, Multiple, Point, SEGMENT_DIGITS, SEGMENT_WIDTH, SEGMENTS, Segment, Term};

/// The bits of a digit for a point without a table. It divides 64, so no digit spans two words.
const WIDTH: usize = 4;
const LARGEST_DIGIT: usize = 1 << (WIDTH - 1);

/// How many additions before its own a lookup's rows are fetched. A large committee's tables are in the slowest cache.
const PREFETCH_DISTANCE: usize = 3;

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

/// Eight points with their multiples from 0 to `LARGEST_DIGIT`, and the digits of their scalars.
#[derive(Default)]
struct Multiples {
    multiples: Vec<Addend>,
    /// Word `i` of each lane's digits.
    digits: [[u64; LANES]; 5],
    /// How many digits may be other than zero.
    count: usize,
}

impl Multiples {
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn set(&mut self, Points { points, digits, bits }: &Points) {
        let mut multiple = Extended::from_points(points);
        let once = multiple.to_addend();
        self.multiples.clear();
        self.multiples.reserve(LARGEST_DIGIT + 1);
        self.multiples.push(Extended::identity().to_addend());
        self.multiples.push(once);
        let largest = if *bits < WIDTH - 1 { (1 << bits) - 1 } else { LARGEST_DIGIT };
        for _ in 2..=largest {
            multiple.add_affine(&once.rest, 0);
            self.multiples.push(multiple.to_addend());
        }
        self.digits = core::array::from_fn(|word| digits.map(|digits| digits.0[word]));
        self.count = Digits::<WIDTH>::needed_for(*bits);
    }

    /// Adds to `sum` each point times this digit of its scalar.
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn add_to(&self, sum: &mut Extended, place: usize) {
        let word = load(&self.digits[place * WIDTH / 64]);
        let biased = _mm512_srlv_epi64(word, splat((place * WIDTH % 64) as u64));
        let biased = _mm512_and_si512(biased, splat((1 << WIDTH) - 1));
        let digit = _mm512_sub_epi64(biased, splat(LARGEST_DIGIT as u64));
        let (sizes, mut chosen) = (_mm512_abs_epi64(digit), self.multiples[0]);
        for (size, multiple) in self.multiples.iter().enumerate().skip(1) {
            chosen = chosen.select(_mm512_cmpeq_epi64_mask(sizes, splat(size as u64)), multiple);
        }
        sum.add(&chosen, _mm512_cmplt_epi64_mask(digit, _mm512_setzero_si512()));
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
    /// The points that came last, which are not in the columns.
    last: Multiples,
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
        let digits = digits.run::<SEGMENT_DIGITS>(index * SEGMENT_DIGITS);
        for (lookup, digit) in self.lookups[group].iter_mut().zip(digits) {
            lookup.rows[lane] = &segment[usize::from(digit.unsigned_abs())];
            lookup.negate |= Mask::from(digit < 0) << lane;
        }
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    fn add_points(&mut self, points: &Points) {
        if points.bits == 0 {
            return;
        }
        self.columns.resize(self.last.count.max(self.columns.len()), Extended::identity());
        for (place, column) in self.columns[..self.last.count].iter_mut().enumerate() {
            self.last.add_to(column, place);
        }
        self.last.set(points);
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    fn finish(&self) -> Extended {
        let columns = self.columns.len().max(self.last.count);
        let places = if self.lookups.is_empty() { 0 } else { SEGMENT_DIGITS };
        let in_order =
            (0..places).rev().flat_map(|place| self.lookups.iter().map(move |it| &it[place]));
        let mut ahead = in_order.skip(PREFETCH_DISTANCE);
        // The sum so far is to be multiplied by 2 to the power of `lowest`, the lowest bit at which anything was added.
        let (mut sum, mut lowest) = (Extended::identity(), None);
        for bit in (0..(columns * WIDTH).max(places * SEGMENT_WIDTH)).rev() {
            let has_column = bit % WIDTH == 0 && bit / WIDTH < columns;
            let has_lookups = bit % SEGMENT_WIDTH == 0 && bit / SEGMENT_WIDTH < places;
            if !has_column && !has_lookups {
                continue;
            }
            sum.double(lowest.replace(bit).map_or(0, |lowest| lowest - bit));
            if has_column && let Some(column) = self.columns.get(bit / WIDTH) {
                sum.add(&column.to_addend(), 0);
            }
            if has_column && bit / WIDTH < self.last.count {
                self.last.add_to(&mut sum, bit / WIDTH);
            }
            if has_lookups {
                for lookups in &self.lookups {
                    if let Some(Lookup { rows, .. }) = ahead.next() {
                        for Multiple([first, second]) in rows {
                            prefetch(first);
                            prefetch(second);
                        }
                    }
                    let Lookup { rows, negate } = &lookups[bit / SEGMENT_WIDTH];
                    sum.add_affine(&from_rows(rows), *negate);
                }
            }
        }
        sum
    }
}
