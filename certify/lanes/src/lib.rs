#![doc = include_str!("../README.md")]
#![cfg_attr(not(test), no_std)]
#![cfg_attr(not(avx512), allow(dead_code, unused_variables))]

extern crate alloc;

#[cfg(avx512)]
#[clippy::msrv = "1.89"]
mod avx512;
mod dispatch;

pub use dispatch::Lanes;

/// A number modulo p = 2^255 − 19, as five limbs of weights 2^0, 2^51, and so on.
type Limbs = [u64; 5];

/// A point of the curve. Only [`Lanes::decompress`] makes one.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    x: Limbs,
    y: Limbs,
}

/// Precomputed multiples of a point. They take 8.5 KiB, and halve the work of multiplying by it.
pub struct Table([Segment; SEGMENTS]);

/// A scalar is cut into this many pieces, each with multiples of its own. That saves three quarters of the doublings.
const SEGMENTS: usize = 4;
/// A piece has this many signed digits.
const SEGMENT_DIGITS: usize = 13;
/// The bits of one such digit.
const SEGMENT_WIDTH: usize = 5;

/// The multiples 0 to 16 of one point.
type Segment = [Multiple; (1 << (SEGMENT_WIDTH - 1)) + 1];

/// The limbs of y + x, y − x and 2dxy, and one more to fill two cache lines.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Multiple([[u64; 8]; 2]);

/// A point to multiply.
#[derive(Clone, Copy)]
pub enum Base<'a> {
    /// A point that is used once.
    Point(&'a Point),
    /// A point that is used often.
    Table(&'a Table),
}

/// A multiple of a point.
#[derive(Clone, Copy)]
pub struct Term<'a> {
    /// The point.
    pub base: Base<'a>,
    /// Any number of 256 bits, little-endian. A shorter one takes less time, unless the point has a table.
    pub scalar: [u8; 32],
}

/// Bytes to hash. Ed25519 hashes a signature's first half and the key, and then the message.
#[derive(Clone, Copy, Debug)]
pub struct Input<'a> {
    /// The first bytes.
    pub head: [u8; 64],
    /// Those that follow.
    pub rest: &'a [u8],
}
