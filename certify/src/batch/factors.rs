//! The random factors by which [batch verification](crate::batch) multiplies each signature's equation.
//!
//! A set of signatures with a false equation passes for at most one value of that equation's factor. So the only
//! requirement is that no value has a probability over 2^-128. The factors come from a hash of the whole set, so a
//! forger cannot choose signatures to suit them, and no source of randomness is needed.

use curve25519_dalek::Scalar;
use sha2::{Digest as _, Sha256};

use super::equation::Equation;

/// A sparse factor has this many non-zero signed digits, each odd and under 16 in absolute value. Each digit costs one
/// point addition, and a short (128-bit) factor has 21 on average.
const DIGITS: usize = 15;
/// The digits of a sparse factor are at least this many bits apart. That makes them the factor's width-5 non-adjacent
/// form (NAF), which is unique, so different digits always give different factors.
const WIDTH: usize = 5;
/// How many positions a sparse factor's digits are chosen from, not counting the gap that must follow each digit. The
/// highest digit is at bit 247 at most, so the factor is less than the order of the group.
const PLACES: usize = 248 - (DIGITS - 1) * (WIDTH - 1);

/// The source of the factors: a stream of pseudorandom bytes, from SHA-256 in counter mode.
pub(super) struct Factors {
    seed: [u8; 32],
    blocks: u64,
    block: core::array::IntoIter<u8, 32>,
}

impl Factors {
    /// Seeds the stream from every equation. Hashing `s` and half of the hash behind `k` is enough, because that half is a
    /// digest of 256 bits of `R`, the key and the message.
    pub fn new<Point>(equations: &[Equation<Point>]) -> Self {
        let mut transcript = Sha256::new_with_prefix(b"ed25519 batch factors");
        for equation in equations {
            transcript.update(&equation.hash[..32]);
            transcript.update(equation.s);
        }
        let seed = transcript.finalize().into();
        Self { seed, blocks: 0, block: block(&seed, 0) }
    }

    /// A factor that is uniform among the numbers of 128 bits.
    pub fn short(&mut self) -> u128 {
        u128::from_le_bytes(core::array::from_fn(|_| self.byte()))
    }

    /// A factor with few digits, uniform among C(192, 15) · 2^59 > 2^131 numbers. It picks 15 of the 192 positions, and
    /// one of 16 values for each digit. The highest digit has only 8, since it must be positive.
    pub fn sparse(&mut self) -> Scalar {
        let (mut taken, mut count) = ([0u64; PLACES.div_ceil(64)], 0);
        while count < DIGITS {
            let place = usize::from(self.byte());
            if place < PLACES {
                // Count the position only if it is new. This is a hot path, and a branch on random data would be
                // mispredicted.
                count += usize::from(taken[place / 64] >> (place % 64) & 1 == 0);
                taken[place / 64] |= 1 << (place % 64);
            }
        }
        let choices = u64::from_le_bytes(core::array::from_fn(|_| self.byte()));
        let (mut columns, mut digit) = ([0i32; 32], 0);
        for (word, mut bits) in taken.into_iter().enumerate() {
            while bits != 0 {
                let bit = word * 64 + bits.trailing_zeros() as usize + digit * (WIDTH - 1);
                let choice = (choices >> (4 * digit) & 15) as i32;
                let size = 2 * (choice & 7) + 1;
                let value = if choice < 8 || digit == DIGITS - 1 { size } else { -size };
                columns[bit / 8] += value << (bit % 8);
                (bits, digit) = (bits & (bits - 1), digit + 1);
            }
        }
        let mut carry = 0;
        Scalar::from_bytes_mod_order(columns.map(|column| {
            let sum = column + carry;
            carry = sum >> 8;
            sum as u8
        }))
    }

    fn byte(&mut self) -> u8 {
        loop {
            if let Some(byte) = self.block.next() {
                return byte;
            }
            self.blocks += 1;
            self.block = block(&self.seed, self.blocks);
        }
    }
}

fn block(seed: &[u8; 32], number: u64) -> core::array::IntoIter<u8, 32> {
    let hash = Sha256::new_with_prefix(seed).chain_update(number.to_be_bytes());
    <[u8; 32]>::from(hash.finalize()).into_iter()
}

#[cfg(test)]
mod tests {
    use alloc::{collections::BTreeSet, vec::Vec};

    use super::*;
    use crate::batch::equation::Rank;

    /// The bit and the value of each digit of the width-5 NAF, lowest first.
    fn digits(mut factor: Scalar) -> Vec<(usize, i32)> {
        let (half, mut digits) = (Scalar::from(2u8).invert(), Vec::new());
        for bit in 0..253 {
            let low = factor.as_bytes()[0] & 31;
            if low & 1 == 1 {
                let borrowed = if low > 16 { 32u8 } else { 0 };
                factor += Scalar::from(borrowed) - Scalar::from(low);
                digits.push((bit, i32::from(low) - i32::from(borrowed)));
            }
            factor *= half;
        }
        assert_eq!(factor, Scalar::ZERO);
        digits
    }

    /// A forger who could change a signature and keep the factors could make two errors cancel.
    #[test]
    fn the_factors_depend_on_every_response_and_challenge() {
        let equations =
            || [0, 1, 2].map(|key| Equation { key: Rank(key), r: (), s: [0; 32], hash: [0; 64] });
        let mut seen = BTreeSet::from([Factors::new(&equations()).short()]);
        for (index, byte) in (0..3).flat_map(|index| (0..32).map(move |byte| (index, byte))) {
            let (mut other_s, mut other_hash) = (equations(), equations());
            other_s[index].s[byte] = 1;
            other_hash[index].hash[byte] = 1;
            for changed in [other_s, other_hash] {
                assert!(seen.insert(Factors::new(&changed).short()));
            }
        }
    }

    #[test]
    fn a_short_factor_has_128_random_bits() {
        let mut factors = Factors::new::<()>(&[]);
        let drawn: BTreeSet<_> = (0..1000).map(|_| factors.short()).collect();
        assert_eq!(drawn.len(), 1000);
        for bit in 0..128 {
            // Each bit is expected to be set 500 times, with a standard deviation of 16.
            let count = drawn.iter().filter(|factor| *factor >> bit & 1 == 1).count();
            assert!((420..580).contains(&count), "bit {bit} is set {count} times");
        }
    }

    #[test]
    fn there_are_over_2_to_the_128_sparse_factors() {
        let places = (0..DIGITS as u128).fold(1, |ways, k| ways * (PLACES as u128 - k) / (k + 1));
        assert!(places.ilog2() as usize + 4 * DIGITS - 1 > 128);
    }

    #[test]
    fn a_sparse_factor_keeps_every_choice_that_made_it() {
        let mut factors = Factors::new::<()>(&[]);
        let (mut places, mut values) = ([0; PLACES], BTreeSet::new());
        for _ in 0..2000 {
            let digits = digits(factors.sparse());
            assert_eq!(digits.len(), DIGITS);
            for (digit, (bit, value)) in digits.into_iter().enumerate() {
                places[bit - digit * (WIDTH - 1)] += 1;
                values.insert((digit, value));
            }
        }
        assert_eq!(values.len(), 16 * DIGITS - 8);
        // Each place is expected 156 times, with a standard deviation of 12.
        assert!(places.iter().all(|count| (100..212).contains(count)), "{places:?}");
    }

    #[test]
    fn neighbouring_digits_take_every_pair_of_values() {
        let (mut factors, mut pairs) = (Factors::new::<()>(&[]), BTreeSet::new());
        for _ in 0..5000 {
            let digits = digits(factors.sparse());
            pairs.extend(digits.windows(2).enumerate().map(|(low, two)| (low, two[0].1, two[1].1)));
        }
        assert_eq!(pairs.len(), 256 * (DIGITS - 1) - 128);
    }
}
