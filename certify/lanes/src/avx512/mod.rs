//! The arithmetic, from the bottom up: [`vector`], [`field`], [`curve`], and then what is built on points.
//! [`sha512`](mod@sha512) needs only the vectors.
//!
//! A *lane* is one of the eight 64-bit parts of a vector. Each lane holds a limb of another number, so all code reads as if
//! it worked on one number, and never moves data between lanes unless it says so.

mod curve;
mod decompress;
mod digits;
mod field;
mod sha512;
mod sum;
mod table;
#[cfg(test)]
mod tests;
mod vector;

pub(crate) use decompress::decompress;
pub(crate) use sha512::sha512;
pub(crate) use sum::{are_small_order, is_small_order};
pub(crate) use table::tables;
