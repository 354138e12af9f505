use num_bigint::BigUint;

use super::{exact, p, value};
use crate::Limbs;
use crate::avx512::digits::{Digits, bit_length};
use crate::avx512::field::*;
use crate::avx512::vector::{LANES, Vector, load, store, transpose};

/// Numbers whose limbs are under `bound`: every mix of four extreme limbs, the neighbours of 0 and p, and random ones. They
/// are shuffled, so that each lane gets extremes.
fn samples(bound: u64, seed: u64) -> Vec<[Limbs; LANES]> {
    let mut random = fastrand::Rng::with_seed(seed);
    let extremes = [0, 1, LOW_51, bound - 1];
    let mut numbers: Vec<Limbs> =
        (0..1024).map(|mix| std::array::from_fn(|limb| extremes[mix >> (2 * limb) & 3])).collect();
    numbers.extend((0..64).map(|low| [LOW_51 - 40 + low, LOW_51, LOW_51, LOW_51, LOW_51]));
    numbers.extend((0..64).map(|low| [low, 0, 0, 0, (low & 1) << 51]));
    numbers.extend((0..1024).map(|_| std::array::from_fn(|_| random.u64(..bound))));
    random.shuffle(&mut numbers);
    let mut samples = numbers.as_chunks().0.to_vec();
    samples.push([[bound - 1; 5]; LANES]);
    samples
}

#[target_feature(enable = "avx512f")]
fn vectors(numbers: &[Limbs; LANES]) -> [Vector; 5] {
    std::array::from_fn(|limb| load(&numbers.map(|number| number[limb])))
}

#[track_caller]
#[target_feature(enable = "avx512f")]
fn assert_values(found: Reduced, expected: impl Fn(usize) -> BigUint) {
    for (lane, limbs) in found.to_lanes().iter().enumerate() {
        assert!(limbs.iter().all(|limb| *limb < REDUCED_BOUND));
        assert_eq!(value(limbs), expected(lane) % p(), "in lane {lane}");
    }
}

lane_tests! {
    fn the_constants_are_what_they_are_named() {
        assert_eq!((value(&D) * 121_666u32 + 121_665u32) % p(), BigUint::ZERO);
        assert_eq!(value(&TWO_D), value(&D) * 2u8 % p());
        assert_eq!(value(&SQRT_MINUS_ONE).pow(2) % p(), p() - 1u8);
    }

    fn multiplying_and_squaring_are_exact_up_to_the_bound() {
        for seed in 0..4 {
            for (a, b) in samples(REDUCED_BOUND, seed).iter().zip(samples(REDUCED_BOUND, 9 + seed)) {
                let (x, y) = (Reduced::from_lanes(a), Reduced::from_lanes(&b));
                assert_values(x.mul(&y).reduce(), |lane| exact(&a[lane]) * exact(&b[lane]));
                assert_values(x.square().reduce(), |lane| exact(&a[lane]).pow(2));
            }
        }
    }

    fn carrying_keeps_the_value_of_any_limbs() {
        for numbers in samples(u64::MAX, 0) {
            assert_values(carry(vectors(&numbers)), |lane| exact(&numbers[lane]));
        }
    }

    fn every_sum_that_the_formulas_make_is_exact_up_to_the_bound() {
        let zeros = [ZERO; LANES];
        for (a, b) in samples(PRODUCT_BOUND, 1).iter().zip(&samples(PRODUCT_BOUND, 2)) {
            for (a, b) in [(a, b), (a, &zeros), (&zeros, b)] {
                let (x, y) = (&Product::new(vectors(a)), &Product::new(vectors(b)));
                let sum = |plus: u8, minus: u8| {
                    move |lane: usize| exact(&a[lane]) * plus + (p() - value(&b[lane])) * minus
                };
                assert_values(combine([x, x, x], []), sum(3, 0));
                assert_values(combine([x, x, x], [y]), sum(3, 1));
                assert_values(combine([x], [y, y]), sum(1, 2));
                assert_values(combine([], [y]), sum(0, 1));
            }
        }
    }

    fn the_canonical_form_is_under_p_and_decides_zero_and_parity() {
        for numbers in samples(REDUCED_BOUND, 3) {
            let x = Reduced::from_lanes(&numbers);
            for (lane, limbs) in x.canonical().to_lanes().iter().enumerate() {
                let expected = value(&numbers[lane]);
                assert!(limbs.iter().all(|limb| *limb <= LOW_51));
                assert_eq!(exact(limbs), expected);
                assert_eq!(x.is_zero() >> lane & 1 == 1, expected == BigUint::ZERO);
                assert_eq!(x.is_odd() >> lane & 1 == 1, expected.bit(0));
            }
        }
    }

    fn powers_and_inverses_are_exact() {
        let samples = samples(REDUCED_BOUND, 4);
        for [a, b] in samples.as_chunks().0.iter().take(3).chain([&[samples[samples.len() - 1], [ZERO; LANES]]]) {
            let powers = power_for_roots([Reduced::from_lanes(a), Reduced::from_lanes(b)]);
            for (numbers, power) in [a, b].into_iter().zip(powers) {
                assert_values(power, |lane| exact(&numbers[lane]).modpow(&((p() - 5u8) / 8u8), &p()));
            }
            assert_values(Reduced::from_lanes(b).invert(), |lane| exact(&b[lane]).modpow(&(p() - 2u8), &p()));
        }
    }

    fn a_limb_at_its_bound_fails_the_check_that_all_these_tests_rely_on() {
        for (lane, limb) in (0..LANES).flat_map(|lane| (0..5).map(move |limb| (lane, limb))) {
            let mut numbers = [ZERO; LANES];
            numbers[lane][limb] = REDUCED_BOUND;
            assert!(std::panic::catch_unwind(|| Reduced::from_lanes(&numbers)).is_err());
            numbers[lane][limb] = PRODUCT_BOUND;
            assert!(std::panic::catch_unwind(|| Product::new(vectors(&numbers))).is_err());
        }
    }

    fn transposing_swaps_rows_and_lanes() {
        let rows = std::array::from_fn(|row| load(&std::array::from_fn(|lane| (10 * row + lane) as u64)));
        for (row, vector) in transpose(rows).into_iter().enumerate() {
            assert_eq!(store(vector), std::array::from_fn(|lane| (10 * lane + row) as u64));
        }
    }
}

fn assert_digits<const WIDTH: usize>(scalar: &[u8; 32]) {
    let (digits, needed) =
        (Digits::<WIDTH>::new(scalar), Digits::<WIDTH>::needed_for(bit_length(scalar)));
    let sum = (0..needed)
        .rfold(num_bigint::BigInt::ZERO, |sum, digit| (sum << WIDTH) + digits.run::<1>(digit)[0]);
    assert_eq!(sum, BigUint::from_bytes_le(scalar).into());
    assert!((needed..Digits::<WIDTH>::COUNT).all(|digit| digits.run::<1>(digit)[0] == 0));
}

#[test]
fn signed_digits_add_up_to_their_scalar_at_every_length() {
    let mut random = fastrand::Rng::with_seed(0);
    for bits in 0..=256usize {
        for fill in [Some(0xff), Some(0x77), Some(0x88), None, None] {
            let bytes: [u8; 32] = std::array::from_fn(|_| fill.unwrap_or_else(|| random.u8(..)));
            let mut scalar = (BigUint::from_bytes_le(&bytes) >> (256 - bits)).to_bytes_le();
            scalar.resize(32, 0);
            assert_digits::<4>(&scalar.clone().try_into().unwrap());
            assert_digits::<5>(&scalar.try_into().unwrap());
        }
    }
}
