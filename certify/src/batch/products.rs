//! Sums of products of scalars, which are reduced modulo the group's order only once, at the end. Reducing after each step
//! would take a tenth of the time of a batch in lanes.

use curve25519_dalek::Scalar;

/// 2^448 modulo the group's order, which is under 2^253.
const TWO_TO_448: [u64; 4] =
    [0x79daf520a00acb65, 0xe24babbe38d1d7a9, 0xb399411b7c309a3d, 0x0ed9ce5a30a2c131];

/// A sum of under 2^64 products, each of 128 and at most 512 bits, in words of 64 bits from the lowest.
#[derive(Clone, Copy, Default)]
pub(super) struct SumOfProducts([u64; 11]);

impl SumOfProducts {
    /// Adds `factor` times a little-endian number.
    pub fn add<const BYTES: usize>(&mut self, factor: u128, number: &[u8; BYTES]) {
        const { assert!(BYTES <= 64 && BYTES.is_multiple_of(8)) };
        let words = || number.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes));
        add_multiple(&mut self.0, factor as u64, words());
        add_multiple(&mut self.0[1..], (factor >> 64) as u64, words());
    }

    pub fn reduce(&self) -> Scalar {
        // The top four words, times the constant, are under 2^509. With the low seven, that fits in eight.
        let mut folded = [0; 8];
        folded[..7].copy_from_slice(&self.0[..7]);
        for (place, word) in self.0[7..].iter().enumerate() {
            add_multiple(&mut folded[place..], *word, TWO_TO_448.into_iter());
        }
        let mut bytes = [0; 64];
        bytes.copy_from_slice(folded.map(u64::to_le_bytes).as_flattened());
        Scalar::from_bytes_mod_order_wide(&bytes)
    }
}

/// Adds `factor` times `number` to `sum`, which must have room for the result.
fn add_multiple(sum: &mut [u64], factor: u64, mut number: impl Iterator<Item = u64>) {
    let mut carry = 0;
    for word in sum {
        let product = u128::from(factor) * u128::from(number.next().unwrap_or(0));
        // This is at most (2^64 − 1)² + 2(2^64 − 1), which is 2^128 − 1.
        let total = product + u128::from(*word) + carry;
        (*word, carry) = (total as u64, total >> 64);
    }
    debug_assert_eq!(carry, 0);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_is_that_of_the_reduced_products() {
        let mut random = fastrand::Rng::with_seed(1);
        // Words of all ones make the longest carries.
        let mut word = |is_extreme| {
            if is_extreme { u64::MAX } else { [0, 1, u64::MAX, random.u64(..)][random.usize(..4)] }
        };
        for (count, is_extreme) in (0..400).map(|case| (case % 20, false)).chain([(5000, true)]) {
            let (mut sum, mut expected) = (SumOfProducts::default(), Scalar::ZERO);
            for _ in 0..count {
                let factor = u128::from(word(is_extreme)) << 64 | u128::from(word(is_extreme));
                let long = [(); 8].map(|()| word(is_extreme).to_le_bytes());
                let long: &[u8; 64] = long.as_flattened().try_into().unwrap();
                let short: &[u8; 32] = long.last_chunk().unwrap();
                sum.add(factor, long);
                sum.add(factor, short);
                let both =
                    Scalar::from_bytes_mod_order_wide(long) + Scalar::from_bytes_mod_order(*short);
                expected += Scalar::from(factor) * both;
            }
            assert_eq!(sum.reduce(), expected);
        }
    }

    #[test]
    fn the_largest_value_is_reduced_without_overflow() {
        let power = (0..11 * 64).fold(Scalar::ONE, |power, _| power + power);
        assert_eq!(SumOfProducts([u64::MAX; 11]).reduce(), power - Scalar::ONE);
    }
}
