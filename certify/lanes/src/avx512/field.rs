//! Arithmetic modulo p = 2^255 − 19, on eight numbers at once.
//!
//! IFMA multiplies the low 52 bits of two lanes, and silently ignores the rest. So a limb that is too large gives a wrong
//! result, and the types keep the bounds:
//!
//! | type | every limb is under | because |
//! | --- | --- | --- |
//! | [`Reduced`] | 2^51 + 2^18 | It is 51 bits and a carry. A carry is under 2^13, and the top one is multiplied by 19. |
//! | [`Product`] | 267 · 2^52 | See [`Product::fold`]. |
//!
//! Only a `Reduced` can be multiplied. Products are added and subtracted without carrying, in [`combine`].

use core::arch::x86_64::*;

use super::vector::{LANES, Mask, Vector, load, splat, store};
use crate::Limbs;

pub(super) const LOW_51: u64 = (1 << 51) - 1;
pub(super) const REDUCED_BOUND: u64 = (1 << 51) + (1 << 18);
pub(super) const PRODUCT_BOUND: u64 = 267 << 52;

pub(super) const ZERO: Limbs = [0; 5];
pub(super) const ONE: Limbs = [1, 0, 0, 0, 0];
/// The curve's constant, −121665/121666.
pub(super) const D: Limbs =
    [0x34dca135978a3, 0x1a8283b156ebd, 0x5e7a26001c029, 0x739c663a03cbb, 0x52036cee2b6ff];
pub(super) const TWO_D: Limbs =
    [0x69b9426b2f159, 0x35050762add7a, 0x3cf44c0038052, 0x6738cc7407977, 0x2406d9dc56dff];
pub(super) const SQRT_MINUS_ONE: Limbs =
    [0x61b274a0ea0b0, 0xd5a5fc8f189d, 0x7ef5e9cbd0c60, 0x78595a6804c9e, 0x2b8324804fc1d];
/// 1024p, which is added for each subtraction. Each of its limbs is above those of any `Product`, so none goes negative.
const BIAS: Limbs = [(LOW_51 - 18) << 10, LOW_51 << 10, LOW_51 << 10, LOW_51 << 10, LOW_51 << 10];

const _: () = assert!(REDUCED_BOUND <= 1 << 52 && PRODUCT_BOUND <= BIAS[0]);

#[derive(Clone, Copy)]
pub(super) struct Reduced([Vector; 5]);

#[derive(Clone, Copy)]
pub(super) struct Product([Vector; 5]);

/// In tests and under the fuzzer, checks that every limb is under `bound`.
#[inline]
#[target_feature(enable = "avx512f")]
fn bounded(limbs: [Vector; 5], bound: u64) -> [Vector; 5] {
    if cfg!(any(test, fuzzing)) {
        for limb in limbs {
            assert_eq!(
                _mm512_cmplt_epu64_mask(limb, splat(bound)),
                Mask::MAX,
                "a limb is too large"
            );
        }
    }
    limbs
}

/// The sum of `plus`, less the sum of `minus`.
#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn combine<const P: usize, const M: usize>(
    plus: [&Product; P],
    minus: [&Product; M],
) -> Reduced {
    // This does not compile if a limb could overflow.
    const {
        assert!(P as u128 * PRODUCT_BOUND as u128 + M as u128 * BIAS[1] as u128 <= u64::MAX as u128)
    };
    let mut sum = [_mm512_setzero_si512(); 5];
    for (index, limb) in sum.iter_mut().enumerate() {
        *limb = splat(BIAS[index] * M as u64);
        for term in plus {
            *limb = _mm512_add_epi64(*limb, term.0[index]);
        }
        for term in minus {
            *limb = _mm512_sub_epi64(*limb, term.0[index]);
        }
    }
    carry(sum)
}

/// Moves the top 13 bits of each limb to the next, all at once. Those of the last weigh 2^255, which is 19.
#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn carry(limbs: [Vector; 5]) -> Reduced {
    let (mut low, mut high) = (limbs, limbs);
    for index in 0..5 {
        low[index] = _mm512_and_si512(limbs[index], splat(LOW_51));
        high[index] = _mm512_srli_epi64::<51>(limbs[index]);
    }
    low[0] = _mm512_madd52lo_epu64(low[0], high[4], splat(19));
    for index in 1..5 {
        low[index] = _mm512_add_epi64(low[index], high[index - 1]);
    }
    Reduced::new(low)
}

#[inline]
#[target_feature(enable = "avx512f")]
fn twice(vector: Vector) -> Vector {
    _mm512_add_epi64(vector, vector)
}

impl Product {
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn new(limbs: [Vector; 5]) -> Self {
        Self(bounded(limbs, PRODUCT_BOUND))
    }

    /// Folds the ten columns of a multiplication into five, since 2^255 is 19.
    ///
    /// Two limbs give a low half of 52 bits in their own column, and a high half in the next. That weighs 2^52 and not
    /// 2^51, so it counts twice. In units of 2^52 the columns are thus under 1, 4, 7, 10, 13, 14, 11, 8, 5 and 2, and the
    /// largest result is the first: 1 + 19 · 14 = 267.
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn fold(columns: [Vector; 10]) -> Self {
        let mut limbs = [columns[0]; 5];
        for (index, limb) in limbs.iter_mut().enumerate() {
            let high = columns[index + 5];
            let times_18 = _mm512_add_epi64(_mm512_slli_epi64::<4>(high), twice(high));
            *limb = _mm512_add_epi64(_mm512_add_epi64(columns[index], high), times_18);
        }
        Self::new(limbs)
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn reduce(&self) -> Reduced {
        carry(self.0)
    }

    /// Each lane `i` gets the number of lane `i ^ distance`.
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn exchange(&self, distance: u64) -> Self {
        let sources = _mm512_xor_si512(load(&[0, 1, 2, 3, 4, 5, 6, 7]), splat(distance));
        let mut limbs = self.0;
        for limb in &mut limbs {
            *limb = _mm512_permutexvar_epi64(sources, *limb);
        }
        Self(limbs)
    }
}

impl Reduced {
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn new(limbs: [Vector; 5]) -> Self {
        Self(bounded(limbs, REDUCED_BOUND))
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn splat(number: Limbs) -> Self {
        Self::from_lanes(&[number; LANES])
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn from_lanes(numbers: &[Limbs; LANES]) -> Self {
        let mut limbs = [_mm512_setzero_si512(); 5];
        for (index, limb) in limbs.iter_mut().enumerate() {
            let mut words = [0; LANES];
            for (word, number) in words.iter_mut().zip(numbers) {
                *word = number[index];
            }
            *limb = load(&words);
        }
        Self::new(limbs)
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn to_lanes(self) -> [Limbs; LANES] {
        let mut numbers = [ZERO; LANES];
        for (index, limb) in self.0.into_iter().enumerate() {
            for (number, word) in numbers.iter_mut().zip(store(limb)) {
                number[index] = word;
            }
        }
        numbers
    }

    pub fn limbs(&self) -> [Vector; 5] {
        self.0
    }

    /// The same number, for adding and subtracting.
    pub fn loose(&self) -> Product {
        Product(self.0)
    }

    /// `other` in the lanes of `mask`, and this in the rest.
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn select(&self, mask: Mask, other: &Self) -> Self {
        let mut limbs = self.0;
        for (limb, other) in limbs.iter_mut().zip(&other.0) {
            *limb = _mm512_mask_blend_epi64(mask, *limb, *other);
        }
        Self(limbs)
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn mul(&self, other: &Self) -> Product {
        let (mut low, mut high) = ([_mm512_setzero_si512(); 10], [_mm512_setzero_si512(); 10]);
        for i in 0..5 {
            for j in 0..5 {
                low[i + j] = _mm512_madd52lo_epu64(low[i + j], self.0[i], other.0[j]);
                high[i + j + 1] = _mm512_madd52hi_epu64(high[i + j + 1], self.0[i], other.0[j]);
            }
        }
        for (low, high) in low.iter_mut().zip(high) {
            *low = _mm512_add_epi64(*low, twice(high));
        }
        Product::fold(low)
    }

    /// It makes the same columns as [`mul`](Self::mul), but multiplies each pair of different limbs only once.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn square(&self) -> Product {
        let (limbs, zeros) = (&self.0, [_mm512_setzero_si512(); 10]);
        let (mut times_1, mut times_2, mut times_4) = (zeros, zeros, zeros);
        for i in 0..5 {
            times_1[2 * i] = _mm512_madd52lo_epu64(times_1[2 * i], limbs[i], limbs[i]);
            times_2[2 * i + 1] = _mm512_madd52hi_epu64(times_2[2 * i + 1], limbs[i], limbs[i]);
            for j in i + 1..5 {
                times_2[i + j] = _mm512_madd52lo_epu64(times_2[i + j], limbs[i], limbs[j]);
                times_4[i + j + 1] = _mm512_madd52hi_epu64(times_4[i + j + 1], limbs[i], limbs[j]);
            }
        }
        for index in 0..10 {
            let even = _mm512_add_epi64(times_2[index], twice(times_4[index]));
            times_1[index] = _mm512_add_epi64(times_1[index], twice(even));
        }
        Product::fold(times_1)
    }

    /// The one form of the number that is under p, with limbs of 51 bits.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn canonical(&self) -> Self {
        // The number is under 2p. It is p or more if adding 19 carries out of bit 255.
        let mut is_over = splat(19);
        for limb in self.0 {
            is_over = _mm512_srli_epi64::<51>(_mm512_add_epi64(limb, is_over));
        }
        // If so, subtracting p is adding 19 and dropping that carry.
        let mut carry = _mm512_madd52lo_epu64(_mm512_setzero_si512(), is_over, splat(19));
        let mut limbs = self.0;
        for limb in &mut limbs {
            let sum = _mm512_add_epi64(*limb, carry);
            *limb = _mm512_and_si512(sum, splat(LOW_51));
            carry = _mm512_srli_epi64::<51>(sum);
        }
        Self(limbs)
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn is_zero(&self) -> Mask {
        let mut any = _mm512_setzero_si512();
        for limb in self.canonical().0 {
            any = _mm512_or_si512(any, limb);
        }
        _mm512_testn_epi64_mask(any, any)
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn is_odd(&self) -> Mask {
        _mm512_test_epi64_mask(self.canonical().0[0], splat(1))
    }

    /// The inverse, or zero for zero. The power p − 2 is 8 · (p − 5)/8 + 3.
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub fn invert(&self) -> Self {
        let cube = self.square().reduce().mul(self).reduce();
        let [inverse] = square_and_mul(power_for_roots([*self]), 3, &[cube]);
        inverse
    }
}

/// Raises each number to the power (p − 5)/8 = 2^252 − 3. One chain of squarings leaves the processor half idle, so it is
/// faster to give it two vectors than to call it twice.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn power_for_roots<const N: usize>(ones_1: [Reduced; N]) -> [Reduced; N] {
    // Each name tells how many ones the exponent has in binary.
    let ones_2 = square_and_mul(ones_1, 1, &ones_1);
    let ones_4 = square_and_mul(ones_2, 2, &ones_2);
    let ones_5 = square_and_mul(ones_4, 1, &ones_1);
    let ones_10 = square_and_mul(ones_5, 5, &ones_5);
    let ones_20 = square_and_mul(ones_10, 10, &ones_10);
    let ones_25 = square_and_mul(ones_20, 5, &ones_5);
    let ones_50 = square_and_mul(ones_25, 25, &ones_25);
    let ones_100 = square_and_mul(ones_50, 50, &ones_50);
    let ones_200 = square_and_mul(ones_100, 100, &ones_100);
    let ones_250 = square_and_mul(ones_200, 50, &ones_50);
    square_and_mul(ones_250, 2, &ones_1)
}

/// Squares each number this many `times`, and then multiplies it by its factor.
#[inline(never)]
#[target_feature(enable = "avx512f,avx512ifma")]
fn square_and_mul<const N: usize>(
    mut numbers: [Reduced; N],
    times: u32,
    factors: &[Reduced; N],
) -> [Reduced; N] {
    for _ in 0..times {
        for number in &mut numbers {
            *number = number.square().reduce();
        }
    }
    for (number, factor) in numbers.iter_mut().zip(factors) {
        *number = number.mul(factor).reduce();
    }
    numbers
}
