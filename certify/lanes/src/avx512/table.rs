//! Making the [`Table`] of a point, and looking up its multiples.
//!
//! A table holds one point's multiples in ordinary memory, so any eight tables can be used together. Looking up one
//! multiple in each gives eight rows, which are transposed into vectors.

use alloc::{vec, vec::Vec};
use core::arch::x86_64::_mm512_setzero_si512;

use super::curve::{AffineAddend, Extended};
use super::field::{ONE, Reduced};
use super::vector::{LANES, Vector, load, store, transpose};
use crate::{Multiple, Point, SEGMENT_DIGITS, SEGMENT_WIDTH, SEGMENTS, Segment, Table};

const MULTIPLES: usize = size_of::<Segment>() / size_of::<Multiple>();

impl Multiple {
    pub(super) const IDENTITY: Self = Self([[1, 0, 0, 0, 0, 1, 0, 0], [0; 8]]);
}

#[target_feature(enable = "avx512f,avx512ifma")]
pub(crate) fn tables(points: &[Point]) -> Vec<Table> {
    let mut tables = Vec::with_capacity(points.len());
    for chunk in points.chunks(LANES) {
        let mut padded = [Point::IDENTITY; LANES];
        padded[..chunk.len()].copy_from_slice(chunk);
        let first = tables.len();
        tables.resize_with(first + chunk.len(), || {
            Table([[Multiple::IDENTITY; MULTIPLES]; SEGMENTS])
        });
        let addends = to_affine(&multiples(Extended::from_points(&padded)));
        for (index, addend) in addends.iter().enumerate() {
            for (table, multiple) in tables[first..].iter_mut().zip(to_rows(addend)) {
                table.0[index / MULTIPLES][index % MULTIPLES] = multiple;
            }
        }
    }
    tables
}

/// The multiples of each segment, one segment after another.
#[target_feature(enable = "avx512f,avx512ifma")]
fn multiples(mut base: Extended) -> Vec<Extended> {
    let mut multiples = Vec::with_capacity(SEGMENTS * MULTIPLES);
    for segment in 0..SEGMENTS {
        if segment > 0 {
            base.double(SEGMENT_DIGITS * SEGMENT_WIDTH);
        }
        let (mut multiple, addend) = (Extended::identity(), base.to_addend());
        multiples.push(multiple);
        for _ in 1..MULTIPLES {
            multiple.add(&addend, 0);
            multiples.push(multiple);
        }
    }
    multiples
}

/// Divides each point by its Z. One inversion serves all, by way of the products of the Zs before each.
#[target_feature(enable = "avx512f,avx512ifma")]
fn to_affine(points: &[Extended]) -> Vec<AffineAddend> {
    let mut products = vec![Reduced::splat(ONE); points.len() + 1];
    for (index, point) in points.iter().enumerate() {
        products[index + 1] = products[index].mul(&point.z.reduce()).reduce();
    }
    let mut inverse = products[points.len()].invert();
    let mut addends = Vec::with_capacity(points.len());
    for (point, before) in points.iter().zip(&products).rev() {
        let one_over_z = inverse.mul(before).reduce();
        inverse = inverse.mul(&point.z.reduce()).reduce();
        let x = point.x.reduce().mul(&one_over_z).reduce();
        let y = point.y.reduce().mul(&one_over_z).reduce();
        addends.push(Extended::from_affine(&x, &y).to_addend().rest);
    }
    addends.reverse();
    addends
}

#[target_feature(enable = "avx512f")]
fn to_rows(addend: &AffineAddend) -> [Multiple; LANES] {
    let ([a, b, c, d, e], [f, g, h, i, j]) = (addend.y_plus_x.limbs(), addend.y_minus_x.limbs());
    let [k, l, m, n, o] = addend.t_2d.limbs();
    let first = transpose([a, b, c, d, e, f, g, h]);
    let second = transpose([i, j, k, l, m, n, o, _mm512_setzero_si512()]);
    let mut rows = [Multiple::IDENTITY; LANES];
    for (lane, row) in rows.iter_mut().enumerate() {
        *row = Multiple([store(first[lane]), store(second[lane])]);
    }
    rows
}

/// Puts one multiple in each lane.
#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn from_rows(rows: &[&Multiple; LANES]) -> AffineAddend {
    let mut halves: [[Vector; LANES]; 2] = [[_mm512_setzero_si512(); LANES]; 2];
    for (lane, row) in rows.iter().enumerate() {
        halves[0][lane] = load(&row.0[0]);
        halves[1][lane] = load(&row.0[1]);
    }
    let ([a, b, c, d, e, f, g, h], [i, j, k, l, m, n, o, _]) =
        (transpose(halves[0]), transpose(halves[1]));
    AffineAddend {
        y_plus_x: Reduced::new([a, b, c, d, e]),
        y_minus_x: Reduced::new([f, g, h, i, j]),
        t_2d: Reduced::new([k, l, m, n, o]),
    }
}
