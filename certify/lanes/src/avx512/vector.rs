//! Moving numbers into and out of vectors.

#![allow(unsafe_code, reason = "loads and stores take raw pointers")]

use core::arch::x86_64::*;

pub(super) const LANES: usize = 8;

pub(super) type Vector = __m512i;
/// Bit `i` is about lane `i`.
pub(super) type Mask = __mmask8;

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn load(words: &[u64; LANES]) -> Vector {
    // SAFETY: the reference covers the 64 bytes that are read, and this load needs no alignment.
    unsafe { _mm512_loadu_si512(words.as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn store(vector: Vector) -> [u64; LANES] {
    let mut words = [0; LANES];
    // SAFETY: the array covers the 64 bytes that are written, and this store needs no alignment.
    unsafe { _mm512_storeu_si512(words.as_mut_ptr().cast(), vector) };
    words
}

/// Starts to bring the words into the cache, for a load that is to come.
#[inline]
#[target_feature(enable = "avx512f")]
#[allow(unused_unsafe, reason = "only older compilers ask for it")]
pub(super) fn prefetch(words: &[u64; LANES]) {
    // SAFETY: the address comes from a reference, and a prefetch reads nothing that the program can see.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(words.as_ptr().cast()) };
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn splat(word: u64) -> Vector {
    _mm512_set1_epi64(word as i64)
}

/// Lane `j` of result `i` is lane `i` of row `j`.
#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn transpose(rows: [Vector; LANES]) -> [Vector; LANES] {
    // Each pass swaps one bit of the row's number with the same bit of the lane's.
    let mut words = rows;
    for row in [0, 2, 4, 6] {
        words[row] = _mm512_unpacklo_epi64(rows[row], rows[row + 1]);
        words[row + 1] = _mm512_unpackhi_epi64(rows[row], rows[row + 1]);
    }
    let (low, high) = (load(&[0, 1, 8, 9, 4, 5, 12, 13]), load(&[2, 3, 10, 11, 6, 7, 14, 15]));
    let mut pairs = words;
    for row in [0, 1, 4, 5] {
        pairs[row] = _mm512_permutex2var_epi64(words[row], low, words[row + 2]);
        pairs[row + 2] = _mm512_permutex2var_epi64(words[row], high, words[row + 2]);
    }
    let mut halves = pairs;
    for row in 0..4 {
        halves[row] = _mm512_shuffle_i64x2::<0x44>(pairs[row], pairs[row + 4]);
        halves[row + 4] = _mm512_shuffle_i64x2::<0xee>(pairs[row], pairs[row + 4]);
    }
    halves
}
