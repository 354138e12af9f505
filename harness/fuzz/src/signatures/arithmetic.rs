//! Sums in lanes, with scalars that the fuzzer chooses. In a signature they come from a hash, so it could not choose them there.

use certify_lanes::{Base, Lanes, Term};
use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::{
    EdwardsPoint, Scalar, edwards::CompressedEdwardsY, traits::VartimeMultiscalarMul,
};
use serde::{Deserialize, Serialize};

use super::{Encoding, MAX_SIGNATURES};
use crate::corpus::{items, script};

#[derive(Serialize, Deserialize)]
struct Multiple {
    point: Encoding,
    scalar: [u8; 32],
    has_table: bool,
}

pub fn run(input: &[u8]) {
    let Some(lanes) = Lanes::detect() else { return };
    let multiples: Vec<Multiple> = items(input).take(MAX_SIGNATURES).collect();
    let encodings: Vec<_> = multiples.iter().map(|multiple| multiple.point.build().0).collect();
    let (mut kept, mut ours, mut theirs) = (Vec::new(), Vec::new(), Vec::new());
    for ((multiple, encoding), point) in
        multiples.iter().zip(&encodings).zip(lanes.decompress(&encodings))
    {
        let expected = CompressedEdwardsY(*encoding).decompress();
        assert_eq!(point.is_some(), expected.is_some(), "{encoding:?}");
        kept.extend(point.map(|_| multiple));
        ours.extend(point);
        theirs.extend(expected);
    }
    let tables = lanes.tables(&ours);
    let terms = kept.iter().zip(ours.iter().zip(&tables)).map(|(multiple, (point, table))| Term {
        base: if multiple.has_table { Base::Table(table) } else { Base::Point(point) },
        scalar: multiple.scalar,
    });
    let terms: Vec<_> = terms.collect();

    // The lanes tell only whether a sum has small order. So subtract what dalek finds, and then something else.
    let scalars = kept.iter().map(|multiple| Scalar::from_bytes_mod_order(multiple.scalar));
    let sum = EdwardsPoint::vartime_multiscalar_mul(scalars, &theirs);
    let endings =
        lanes.decompress(&[-sum, ED25519_BASEPOINT_POINT - sum].map(|point| point.compress().0));
    for (ending, is_small) in endings.iter().zip([true, false]) {
        let base = Base::Point(ending.as_ref().expect("dalek's sum is a point"));
        let last = Term { base, scalar: Scalar::ONE.to_bytes() };
        assert_eq!(lanes.is_small_order(&[&terms[..], &[last]].concat()), is_small);
    }
}

pub fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let multiple = |index: u8| Multiple {
        point: Encoding::Multiple { times: index, torsion: index },
        scalar: [[0xff, 0x88, 0x77, 0x00, 0x21][usize::from(index % 5)]; 32],
        has_table: index.is_multiple_of(3),
    };
    [1, 8, 14, 30]
        .map(|length| script(&1u8, &(0..length).map(multiple).collect::<Vec<_>>()))
        .into_iter()
}
