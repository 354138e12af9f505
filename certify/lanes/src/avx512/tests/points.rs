use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::traits::Identity;
use curve25519_dalek::{EdwardsPoint, Scalar, edwards::CompressedEdwardsY};
use num_bigint::BigUint;

use super::{p, value};
use crate::avx512::curve::Extended;
use crate::avx512::field::combine;
use crate::avx512::sum::{sum_of_all, sums_side_by_side};
use crate::avx512::vector::LANES;
use crate::avx512::{are_small_order, decompress, is_small_order, tables};
use crate::{Base, Limbs, Point, Term};

fn random_bytes(random: &mut fastrand::Rng) -> [u8; 32] {
    std::array::from_fn(|_| random.u8(..))
}

fn bytes_of(number: BigUint) -> [u8; 32] {
    let bytes = number.to_bytes_le();
    std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0))
}

/// The points of small order, and then each of them added to a random point of the prime order.
fn special_and_random(seed: u64) -> Vec<EdwardsPoint> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut other =
        || EdwardsPoint::mul_base(&Scalar::from_bytes_mod_order(random_bytes(&mut random)));
    [EIGHT_TORSION, EIGHT_TORSION.map(|torsion| torsion + other())].concat()
}

/// The encoding of a point, once it is found to be on the curve. That fixes x, given y and the parity.
fn encode(x: &Limbs, y: &Limbs) -> [u8; 32] {
    let (x, y) = (value(x), value(y));
    let (xx, yy) = (x.pow(2), y.pow(2));
    let d = value(&crate::avx512::field::D);
    assert_eq!(&yy % p(), (1u8 + &xx + d * &xx * &yy) % p(), "the point is not on the curve");
    bytes_of(y + (BigUint::from(x.bit(0)) << 255))
}

#[target_feature(enable = "avx512f,avx512ifma")]
fn ours(points: &[EdwardsPoint]) -> Vec<Point> {
    let encodings: Vec<_> = points.iter().map(|point| point.compress().0).collect();
    decompress(&encodings).into_iter().map(Option::unwrap).collect()
}

#[track_caller]
#[target_feature(enable = "avx512f,avx512ifma")]
fn assert_points(found: &Extended, expected: impl Fn(usize) -> EdwardsPoint) {
    let [x, y, z, t] = [found.x, found.y, found.z, found.t].map(|coordinate| coordinate.reduce());
    assert_eq!(combine([&x.mul(&y)], [&t.mul(&z)]).is_zero(), 0xff, "T is not XY/Z");
    let [xs, ys] = [x, y].map(|coordinate| coordinate.mul(&z.invert()).reduce().to_lanes());
    for lane in 0..LANES {
        assert_eq!(encode(&xs[lane], &ys[lane]), expected(lane).compress().0, "in lane {lane}");
    }
}

/// The multiple by any 256 bits. dalek's scalars are reduced, which changes the multiple of a point outside the prime order.
fn times(point: &EdwardsPoint, scalar: &[u8; 32]) -> EdwardsPoint {
    let [low, high] =
        [0, 1].map(|half| Scalar::from(u128::from_le_bytes(scalar.as_chunks().0[half])));
    point * low + point * high * (Scalar::from(u128::MAX) + Scalar::ONE)
}

fn scalar(random: &mut fastrand::Rng) -> [u8; 32] {
    let bytes = match random.u8(..8) {
        0 => [0xff; 32],
        1 => [0x88; 32],
        2 => [0x77; 32],
        3 => (-Scalar::ONE).to_bytes(),
        _ => random_bytes(random),
    };
    let dropped = [0, 0, 3, 128, 252, 253, 254, 255, 256, random.usize(..256)][random.usize(..10)];
    bytes_of(BigUint::from_bytes_le(&bytes) >> dropped)
}

lane_tests! {
    fn decompressing_agrees_on_every_non_canonical_encoding_and_on_random_bytes() {
        let mut random = fastrand::Rng::with_seed(0);
        // The smallest y, the largest, and all 19 that are p or more, with either sign.
        let ys = (0..40u8).flat_map(|n| [BigUint::from(n), p() + 18u8 - n]).map(bytes_of);
        let ys = ys.chain(EIGHT_TORSION.map(|point| point.compress().0));
        let mut encodings: Vec<_> = ys.flat_map(|y| [y, std::array::from_fn(|at| y[at] ^ if at == 31 { 0x80 } else { 0 })]).collect();
        encodings.extend((0..200).map(|_| random_bytes(&mut random)));
        // Each encoding gets every lane of both vectors, and every length of the last chunk occurs.
        for skipped in 0..2 * LANES {
            let points = decompress(&encodings[skipped..]);
            assert_eq!(points.len(), encodings.len() - skipped);
            for (found, encoding) in points.iter().zip(&encodings[skipped..]) {
                let expected = CompressedEdwardsY(*encoding).decompress().map(|point| point.compress().0);
                assert_eq!(found.map(|point| encode(&point.x, &point.y)), expected);
            }
        }
        assert!(decompress(&[]).is_empty());
    }

    fn adding_and_doubling_agree_on_every_pair_of_special_points() {
        let points = special_and_random(1);
        let lanes = |start: usize| -> [_; LANES] { std::array::from_fn(|lane| points[(start + lane) % points.len()]) };
        for (a, b) in [0, 4, 8].into_iter().flat_map(|a| (0..16).map(move |b| (lanes(a), lanes(b)))) {
            let [x, y] = [a, b].map(|points| Extended::from_points(&ours(&points).try_into().unwrap()));
            for negate in [0x5a, 0xa5] {
                let signed = |lane: usize| if negate >> lane & 1 == 1 { -b[lane] } else { b[lane] };
                let mut sum = x;
                sum.add_affine(&y.to_addend().rest, negate);
                assert_points(&sum, |lane| a[lane] + signed(lane));
                // From here on neither point has Z = 1.
                sum.add(&sum.to_addend(), 0x0f);
                let expected = |lane: usize| (a[lane] + signed(lane)) * Scalar::from(if lane < 4 { 0u8 } else { 2 });
                assert_points(&sum, expected);
                sum.add(&y.to_addend(), !negate);
                sum.double(2);
                assert_points(&sum, |lane| (expected(lane) - signed(lane)) * Scalar::from(4u8));
            }
            assert_points(&y.sum_of_lanes(), |_| b.iter().sum());
            let small = (0..LANES).map(|lane| u8::from(b[lane].is_small_order()) << lane).sum::<u8>();
            assert_eq!(y.is_small_order(), small);
        }
    }

    fn sums_agree_for_any_mix_of_points_and_tables() {
        let (mut random, theirs) = (fastrand::Rng::with_seed(2), special_and_random(2));
        let points = ours(&theirs);
        let tables: Vec<_> = points.chunks(11).flat_map(|chunk| tables(chunk)).collect();
        for count in (0..=26).cycle().take(108) {
            let share_of_tables = random.u8(..=2);
            let (terms, multiples): (Vec<_>, Vec<_>) = (0..count)
                .map(|_| {
                    let (which, scalar) = (random.usize(..points.len()), scalar(&mut random));
                    let base = if random.u8(..2) < share_of_tables { Base::Table(&tables[which]) } else { Base::Point(&points[which]) };
                    (Term { base, scalar }, times(&theirs[which], &scalar))
                })
                .unzip();
            let total: EdwardsPoint = multiples.iter().sum();
            assert_points(&sum_of_all(&terms), |_| total);
            assert_eq!(is_small_order(&terms), total.is_small_order());

            let pairs = terms.as_chunks::<2>().0;
            let totals: Vec<EdwardsPoint> = multiples.chunks_exact(2).map(|pair| pair.iter().sum()).collect();
            let found = sums_side_by_side(&pairs[..pairs.len().min(LANES)]);
            assert_points(&found, |lane| totals.get(lane).copied().unwrap_or(EdwardsPoint::identity()));
            assert!(are_small_order(pairs).into_iter().eq(totals.iter().map(EdwardsPoint::is_small_order)));
        }
    }

    fn every_multiple_in_a_table_is_right() {
        let theirs = special_and_random(3);
        let tables = tables(&ours(&theirs[8..]));
        for (segment, size) in (0..4).flat_map(|segment| (0..=16u8).map(move |size| (segment, size))) {
            let scalar = bytes_of(BigUint::from(size) << (65 * segment));
            let rows = std::array::from_fn(|lane| &tables[lane].0[segment][usize::from(size)]);
            let mut sum = Extended::identity();
            sum.add_affine(&crate::avx512::table::from_rows(&rows), 0);
            assert_points(&sum, |lane| times(&theirs[8 + lane], &scalar));
        }
    }
}
