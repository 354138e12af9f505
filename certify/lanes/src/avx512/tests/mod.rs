//! Every operation against an independent one: big integers for the field, curve25519-dalek for points, and sha2.

#![allow(unsafe_code, reason = "calling code for a processor feature that is found at run time")]

/// Defines tests whose bodies run in the lanes.
macro_rules! lane_tests {
    ($(fn $name:ident() $body:block)*) => {$(
        #[test]
        fn $name() {
            #[target_feature(enable = "avx512f,avx512ifma")]
            fn in_lanes() $body
            if crate::Lanes::detect().is_some() {
                // SAFETY: the processor has just been found to have both features.
                unsafe { in_lanes() }
            } else {
                assert!(std::env::var_os("POS_REQUIRE_LANES").is_none(), "the lanes are required");
                eprintln!("this processor has no AVX-512 IFMA, so nothing was checked");
            }
        }
    )*};
}

mod field;
mod points;
mod sha512;

use num_bigint::BigUint;

use crate::Limbs;

fn p() -> BigUint {
    (BigUint::from(1u8) << 255) - 19u8
}

/// The number that the limbs stand for, not reduced.
fn exact(limbs: &Limbs) -> BigUint {
    limbs.iter().rfold(BigUint::ZERO, |sum, limb| (sum << 51) + *limb)
}

fn value(limbs: &Limbs) -> BigUint {
    exact(limbs) % p()
}
