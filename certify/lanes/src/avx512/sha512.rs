//! SHA-512 of eight inputs at once, as FIPS 180-4 defines it.

use alloc::vec::Vec;
use core::arch::x86_64::*;

use super::vector::{LANES, Mask, Vector, load, splat, store, transpose};
use crate::Input;

const BLOCK: usize = 128;
/// The first 64 bits of the fractions of the square roots of the first eight primes.
#[rustfmt::skip]
const INITIAL: [u64; 8] = [
    0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1,
    0x510e527fade682d1, 0x9b05688c2b3e6c1f, 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179,
];
/// The same of the cube roots of the first eighty.
#[rustfmt::skip]
const ROUNDS: [u64; 80] = [
    0x428a2f98d728ae22, 0x7137449123ef65cd, 0xb5c0fbcfec4d3b2f, 0xe9b5dba58189dbbc,
    0x3956c25bf348b538, 0x59f111f1b605d019, 0x923f82a4af194f9b, 0xab1c5ed5da6d8118,
    0xd807aa98a3030242, 0x12835b0145706fbe, 0x243185be4ee4b28c, 0x550c7dc3d5ffb4e2,
    0x72be5d74f27b896f, 0x80deb1fe3b1696b1, 0x9bdc06a725c71235, 0xc19bf174cf692694,
    0xe49b69c19ef14ad2, 0xefbe4786384f25e3, 0x0fc19dc68b8cd5b5, 0x240ca1cc77ac9c65,
    0x2de92c6f592b0275, 0x4a7484aa6ea6e483, 0x5cb0a9dcbd41fbd4, 0x76f988da831153b5,
    0x983e5152ee66dfab, 0xa831c66d2db43210, 0xb00327c898fb213f, 0xbf597fc7beef0ee4,
    0xc6e00bf33da88fc2, 0xd5a79147930aa725, 0x06ca6351e003826f, 0x142929670a0e6e70,
    0x27b70a8546d22ffc, 0x2e1b21385c26c926, 0x4d2c6dfc5ac42aed, 0x53380d139d95b3df,
    0x650a73548baf63de, 0x766a0abb3c77b2a8, 0x81c2c92e47edaee6, 0x92722c851482353b,
    0xa2bfe8a14cf10364, 0xa81a664bbc423001, 0xc24b8b70d0f89791, 0xc76c51a30654be30,
    0xd192e819d6ef5218, 0xd69906245565a910, 0xf40e35855771202a, 0x106aa07032bbd1b8,
    0x19a4c116b8d2d0c8, 0x1e376c085141ab53, 0x2748774cdf8eeb99, 0x34b0bcb5e19b48a8,
    0x391c0cb3c5c95a63, 0x4ed8aa4ae3418acb, 0x5b9cca4f7763e373, 0x682e6ff3d6b2b8a3,
    0x748f82ee5defb2fc, 0x78a5636f43172f60, 0x84c87814a1f0ab72, 0x8cc702081a6439ec,
    0x90befffa23631e28, 0xa4506cebde82bde9, 0xbef9a3f7b2c67915, 0xc67178f2e372532b,
    0xca273eceea26619c, 0xd186b8c721c0c207, 0xeada7dd6cde0eb1e, 0xf57d4f7fee6ed178,
    0x06f067aa72176fba, 0x0a637dc5a2c898a6, 0x113f9804bef90dae, 0x1b710b35131c471b,
    0x28db77f523047d84, 0x32caab7b40c72493, 0x3c9ebe0a15c9bebc, 0x431d67c49c100d4c,
    0x4cc5d4becb3e42b6, 0x597f299cfc657e2a, 0x5fcb6fab3ad6faec, 0x6c44198c4a475817,
];

/// Truth tables of three inputs, for the ternary logic instruction.
const XOR: i32 = 0x96;
const CHOOSE: i32 = 0xca;
const MAJORITY: i32 = 0xe8;

#[target_feature(enable = "avx512f")]
pub(crate) fn sha512(inputs: &[Input]) -> Vec<[u8; 64]> {
    let mut digests = Vec::with_capacity(inputs.len());
    for chunk in inputs.chunks(LANES) {
        let mut state = [_mm512_setzero_si512(); 8];
        for (word, initial) in state.iter_mut().zip(INITIAL) {
            *word = splat(initial);
        }
        for index in 0..chunk.iter().map(Input::blocks).max().unwrap_or(0) {
            let (mut halves, mut unfinished) = ([[_mm512_setzero_si512(); LANES]; 2], 0);
            for (lane, input) in chunk.iter().enumerate().filter(|(_, it)| index < it.blocks()) {
                let [first, second] = input.block(index);
                (halves[0][lane], halves[1][lane]) = (load(&first), load(&second));
                unfinished |= 1 << lane;
            }
            compress(&mut state, [transpose(halves[0]), transpose(halves[1])], unfinished);
        }
        for words in &transpose(state)[..chunk.len()] {
            let mut digest = [0; 64];
            digest.copy_from_slice(store(*words).map(u64::to_be_bytes).as_flattened());
            digests.push(digest);
        }
    }
    digests
}

impl Input<'_> {
    /// The padding is one byte that marks the end, zeros, and 16 bytes for the length in bits.
    fn blocks(&self) -> usize {
        (self.head.len() + self.rest.len() + 1 + 16).div_ceil(BLOCK)
    }

    /// The 16 words of one block of the padded input.
    #[inline]
    fn block(&self, index: usize) -> [[u64; 8]; 2] {
        let mut bytes = [0; BLOCK];
        let (room, skipped) = if index == 0 {
            bytes[..self.head.len()].copy_from_slice(&self.head);
            (&mut bytes[self.head.len()..], 0)
        } else {
            (&mut bytes[..], index * BLOCK - self.head.len())
        };
        match self.rest.get(skipped..) {
            Some(rest) if rest.len() >= room.len() => room.copy_from_slice(&rest[..room.len()]),
            Some(rest) => {
                room[..rest.len()].copy_from_slice(rest);
                room[rest.len()] = 0x80;
            }
            None => {}
        }
        if index + 1 == self.blocks() {
            let bits = 8 * (self.head.len() + self.rest.len()) as u128;
            bytes[BLOCK - 16..].copy_from_slice(&bits.to_be_bytes());
        }
        let mut words = [[0; 8]; 2];
        for (word, bytes) in words.as_flattened_mut().iter_mut().zip(bytes.as_chunks().0) {
            *word = u64::from_be_bytes(*bytes);
        }
        words
    }
}

/// Takes one more block in the lanes that are `unfinished`, and leaves the others as they are.
#[target_feature(enable = "avx512f")]
fn compress(state: &mut [Vector; 8], block: [[Vector; 8]; 2], unfinished: Mask) {
    let mut schedule = [_mm512_setzero_si512(); 80];
    schedule[..16].copy_from_slice(block.as_flattened());
    for round in 16..80 {
        let [far, near] = [
            small_sigma::<1, 8, 7>(schedule[round - 15]),
            small_sigma::<19, 61, 6>(schedule[round - 2]),
        ];
        schedule[round] = add(add(schedule[round - 16], far), add(schedule[round - 7], near));
    }
    let mut working = *state;
    for (word, constant) in schedule.iter().zip(&ROUNDS) {
        let [a, b, c, d, e, f, g, h] = working;
        let chosen =
            add(_mm512_ternarylogic_epi64::<CHOOSE>(e, f, g), add(h, add(*word, splat(*constant))));
        let first = add(chosen, big_sigma::<14, 18, 41>(e));
        let second =
            add(_mm512_ternarylogic_epi64::<MAJORITY>(a, b, c), big_sigma::<28, 34, 39>(a));
        working = [add(first, second), a, b, c, add(d, first), e, f, g];
    }
    for (word, gain) in state.iter_mut().zip(working) {
        *word = _mm512_mask_add_epi64(*word, unfinished, *word, gain);
    }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn add(a: Vector, b: Vector) -> Vector {
    _mm512_add_epi64(a, b)
}

#[inline]
#[target_feature(enable = "avx512f")]
fn big_sigma<const A: i32, const B: i32, const C: i32>(word: Vector) -> Vector {
    let (a, b) = (_mm512_ror_epi64::<A>(word), _mm512_ror_epi64::<B>(word));
    _mm512_ternarylogic_epi64::<XOR>(a, b, _mm512_ror_epi64::<C>(word))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn small_sigma<const A: i32, const B: i32, const SHIFT: u32>(word: Vector) -> Vector {
    let (a, b) = (_mm512_ror_epi64::<A>(word), _mm512_ror_epi64::<B>(word));
    _mm512_ternarylogic_epi64::<XOR>(a, b, _mm512_srli_epi64::<SHIFT>(word))
}
