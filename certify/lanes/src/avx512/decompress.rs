//! Finding the point that 32 bytes name: they hold y, and in their top bit whether x is odd.

use alloc::vec::Vec;

use super::field::{D, LOW_51, ONE, Reduced, SQRT_MINUS_ONE, combine, power_for_roots};
use super::vector::{LANES, Mask};
use crate::{Limbs, Point};

#[target_feature(enable = "avx512f,avx512ifma")]
pub(crate) fn decompress(encodings: &[[u8; 32]]) -> Vec<Option<Point>> {
    let mut points = Vec::with_capacity(encodings.len().next_multiple_of(LANES));
    for chunk in encodings.chunks(2 * LANES) {
        let (first, second) = chunk.split_at(chunk.len().min(LANES));
        let first = Ratio::new(first);
        if second.is_empty() {
            let [power] = power_for_roots([first.product()]);
            points.extend(first.points(&power));
        } else {
            let second = Ratio::new(second);
            let powers = power_for_roots([first.product(), second.product()]);
            points.extend(first.points(&powers[0]));
            points.extend(second.points(&powers[1]));
        }
    }
    points.truncate(encodings.len());
    points
}

/// By the curve's equation x² is u/v, with u = y² − 1 and v = dy² + 1. Since d is not a square, v is never zero.
struct Ratio {
    y: Reduced,
    is_x_odd: Mask,
    u: Reduced,
    v: Reduced,
}

impl Ratio {
    /// For up to eight encodings.
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn new(encodings: &[[u8; 32]]) -> Self {
        let (mut ys, mut is_x_odd) = ([ONE; LANES], 0);
        for (lane, encoding) in encodings.iter().enumerate() {
            ys[lane] = low_255_bits(encoding);
            is_x_odd |= (encoding[31] >> 7) << lane;
        }
        let (y, one) = (Reduced::from_lanes(&ys), Reduced::splat(ONE).loose());
        let yy = y.square();
        let v = combine([&yy.reduce().mul(&Reduced::splat(D)), &one], []);
        Self { y, is_x_odd, u: combine([&yy], [&one]), v }
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    fn product(&self) -> Reduced {
        self.u.mul(&self.v).reduce()
    }

    /// Takes the `power` (uv)^((p − 5)/8). For x = u times that, vx² is u times a fourth root of one. The ratio is a
    /// square exactly if that root is 1 or −1, or u is zero.
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn points(&self, power: &Reduced) -> [Option<Point>; LANES] {
        let x = self.u.mul(power).reduce();
        let vxx = x.square().reduce().mul(&self.v);
        let is_root = combine([&vxx], [&self.u.loose()]).is_zero();
        let is_root_of_negative = combine([&vxx, &self.u.loose()], []).is_zero();
        let x = x.select(is_root_of_negative, &x.mul(&Reduced::splat(SQRT_MINUS_ONE)).reduce());
        let x = x.select(x.is_odd() ^ self.is_x_odd, &combine([], [&x.loose()]));
        let (xs, ys, is_point) = (x.to_lanes(), self.y.to_lanes(), is_root | is_root_of_negative);
        core::array::from_fn(|lane| {
            (is_point >> lane & 1 == 1).then_some(Point { x: xs[lane], y: ys[lane] })
        })
    }
}

fn low_255_bits(bytes: &[u8; 32]) -> Limbs {
    core::array::from_fn(|limb| {
        // Eight bytes hold any limb. Those of the last must not start after byte 24.
        let start = (51 * limb / 8).min(24);
        let word = u64::from_le_bytes(core::array::from_fn(|index| bytes[start + index]));
        word >> (51 * limb - 8 * start) & LOW_51
    })
}
