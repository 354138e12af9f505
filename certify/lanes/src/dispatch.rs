//! The way in: a value that exists only on a processor with the instructions that the [`avx512`](crate::avx512) code uses.

#![allow(unsafe_code, reason = "calling code for a processor feature that is found at run time")]

use alloc::vec::Vec;

use crate::{Input, Point, Table, Term};

#[cfg(avx512)]
cpufeatures::new!(processor, "avx512f", "avx512ifma");

/// Proof that this processor has the lanes, and that the operating system saves their registers.
#[derive(Clone, Copy, Debug)]
pub struct Lanes(Proof);

#[cfg(avx512)]
type Proof = ();
#[cfg(not(avx512))]
type Proof = core::convert::Infallible;

macro_rules! in_lanes {
    ($lanes:ident, $function:ident($argument:ident)) => {{
        #[cfg(not(avx512))]
        match $lanes.0 {}
        #[cfg(avx512)]
        // SAFETY: the function needs AVX-512 F and IFMA. Only `detect` makes a `Lanes`, once it has found both.
        unsafe {
            crate::avx512::$function($argument)
        }
    }};
}

impl Lanes {
    /// The lanes, if this processor has them.
    pub fn detect() -> Option<Self> {
        #[cfg(avx512)]
        if processor::get() {
            return Some(Self(()));
        }
        None
    }

    /// The SHA-512 of each input. Each eight take as long as their longest.
    pub fn sha512(self, inputs: &[Input<'_>]) -> Vec<[u8; 64]> {
        in_lanes!(self, sha512(inputs))
    }

    /// The point that each encoding names, if it names one. As ZIP 215 requires, y may be p or more, and the sign bit may
    /// be set where x is zero.
    pub fn decompress(self, encodings: &[[u8; 32]]) -> Vec<Option<Point>> {
        in_lanes!(self, decompress(encodings))
    }

    /// A table for each point.
    pub fn tables(self, points: &[Point]) -> Vec<Table> {
        in_lanes!(self, tables(points))
    }

    /// Whether eight times the sum of the terms is the identity. Keep terms with scalars of one length together, since each
    /// eight take as long as their longest.
    #[must_use]
    pub fn is_small_order(self, terms: &[Term<'_>]) -> bool {
        in_lanes!(self, is_small_order(terms))
    }

    /// The same question for each of many short sums.
    #[must_use]
    pub fn are_small_order<const N: usize>(self, sums: &[[Term<'_>; N]]) -> Vec<bool> {
        in_lanes!(self, are_small_order(sums))
    }
}
