//! Adding and doubling eight points at once, on the curve −x² + y² = 1 + dx²y².
//!
//! The formulas are those of Hisil, Wong, Carter and Dawson for extended coordinates. Since −1 is a square and d is not,
//! they hold for every pair of points, the identity and those of small order included.

use super::field::{ONE, Product, Reduced, TWO_D, ZERO, combine};
use super::vector::{LANES, Mask};
use crate::Point;

/// The point (X/Z, Y/Z), with T = XY/Z.
#[derive(Clone, Copy)]
pub(super) struct Extended {
    pub x: Product,
    pub y: Product,
    pub z: Product,
    pub t: Product,
}

/// A point with Z = 1, in the form in which it is added to others.
#[derive(Clone, Copy)]
pub(super) struct AffineAddend {
    pub y_plus_x: Reduced,
    pub y_minus_x: Reduced,
    /// 2dT.
    pub t_2d: Reduced,
}

/// Any point, in the form in which it is added to others.
#[derive(Clone, Copy)]
pub(super) struct Addend {
    pub rest: AffineAddend,
    pub z_2: Reduced,
}

impl Point {
    pub(super) const IDENTITY: Self = Self { x: ZERO, y: ONE };
}

impl Extended {
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn identity() -> Self {
        let (zero, one) = (Reduced::splat(ZERO).loose(), Reduced::splat(ONE).loose());
        Self { x: zero, y: one, z: one, t: zero }
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn from_points(points: &[Point; LANES]) -> Self {
        let x = Reduced::from_lanes(&points.map(|point| point.x));
        Self::from_affine(&x, &Reduced::from_lanes(&points.map(|point| point.y)))
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn from_affine(x: &Reduced, y: &Reduced) -> Self {
        Self { x: x.loose(), y: y.loose(), z: Reduced::splat(ONE).loose(), t: x.mul(y) }
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn to_addend(self) -> Addend {
        let Self { x, y, z, t } = &self;
        let t_2d = t.reduce().mul(&Reduced::splat(TWO_D)).reduce();
        let rest =
            AffineAddend { y_plus_x: combine([y, x], []), y_minus_x: combine([y], [x]), t_2d };
        Addend { rest, z_2: combine([z, z], []) }
    }

    /// Adds `other`, or subtracts it in the lanes of `negate`.
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn add(&mut self, other: &Addend, negate: Mask) {
        let (c, d) = (self.t.reduce().mul(&other.rest.t_2d), self.z.reduce().mul(&other.z_2));
        self.finish_adding(&other.rest, negate, [combine([&d], [&c]), combine([&d, &c], [])]);
    }

    /// Like [`add`](Self::add), with one multiplication less.
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn add_affine(&mut self, other: &AffineAddend, negate: Mask) {
        let (c, z) = (self.t.reduce().mul(&other.t_2d), &self.z);
        self.finish_adding(other, negate, [combine([z, z], [&c]), combine([z, z, &c], [])]);
    }

    /// Negating a point swaps its y + x with its y − x. It also negates its T, which swaps `f` with `g`.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn finish_adding(&mut self, other: &AffineAddend, negate: Mask, [f, g]: [Reduced; 2]) {
        let a = combine([&self.y], [&self.x]).mul(&other.y_minus_x.select(negate, &other.y_plus_x));
        let b =
            combine([&self.y, &self.x], []).mul(&other.y_plus_x.select(negate, &other.y_minus_x));
        let (e, h) = (combine([&b], [&a]), combine([&b, &a], []));
        self.x = e.mul(&f.select(negate, &g));
        self.y = g.select(negate, &f).mul(&h);
        self.z = f.mul(&g);
        self.t = e.mul(&h);
    }

    /// Doubles the point this many `times`.
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn double(&mut self, times: usize) {
        for left in (0..times).rev() {
            let sum = combine([&self.x, &self.y], []).square();
            let (xx, yy, zz) =
                (self.x.reduce().square(), self.y.reduce().square(), self.z.reduce().square());
            // The signs of f and h are the opposite of the paper's. That negates all four coordinates, which is the same point.
            let (e, g) = (combine([&sum], [&xx, &yy]), combine([&yy], [&xx]));
            let (f, h) = (combine([&xx, &zz, &zz], [&yy]), combine([&xx, &yy], []));
            self.x = e.mul(&f);
            self.y = g.mul(&h);
            self.z = f.mul(&g);
            // Doubling does not read T, so only the last needs it.
            if left == 0 {
                self.t = e.mul(&h);
            }
        }
    }

    /// The sum of all eight points, in every lane.
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn sum_of_lanes(mut self) -> Self {
        for distance in [4, 2, 1] {
            let Self { x, y, z, t } = &self;
            let other = Self {
                x: x.exchange(distance),
                y: y.exchange(distance),
                z: z.exchange(distance),
                t: t.exchange(distance),
            };
            self.add(&other.to_addend(), 0);
        }
        self
    }

    /// The lanes in which eight times the point is the identity.
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn is_small_order(mut self) -> Mask {
        self.double(3);
        // Z is never zero for a point of the curve. If a fault made it so, the answer must not be yes.
        self.x.reduce().is_zero()
            & combine([&self.y], [&self.z]).is_zero()
            & !self.z.reduce().is_zero()
    }
}

impl Addend {
    /// `other` in the lanes of `mask`, and this in the rest.
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn select(&self, mask: Mask, other: &Self) -> Self {
        let rest = AffineAddend {
            y_plus_x: self.rest.y_plus_x.select(mask, &other.rest.y_plus_x),
            y_minus_x: self.rest.y_minus_x.select(mask, &other.rest.y_minus_x),
            t_2d: self.rest.t_2d.select(mask, &other.rest.t_2d),
        };
        Self { rest, z_2: self.z_2.select(mask, &other.z_2) }
    }
}
