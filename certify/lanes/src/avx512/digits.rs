//! Writing a scalar in signed digits, which halves the multiples that a point needs.
//!
//! Adding half of the radix to every digit at once does all the carrying. Each digit of that sum, less that half, is then a
//! signed digit of the scalar.

/// A scalar in digits of `WIDTH` bits, from −2^(WIDTH − 1) up to one less than 2^(WIDTH − 1).
#[derive(Clone, Copy)]
pub(super) struct Digits<const WIDTH: usize>(pub [u64; 5]);

impl<const WIDTH: usize> Digits<WIDTH> {
    /// Enough digits for any scalar of 256 bits.
    pub const COUNT: usize = Self::needed_for(256);
    pub const ZERO: Self = {
        let (mut words, mut digit) = ([0; 5], 0);
        while digit < Self::COUNT {
            let bit = digit * WIDTH + WIDTH - 1;
            words[bit / 64] |= 1 << (bit % 64);
            digit += 1;
        }
        Self(words)
    };

    /// Any higher digit of a scalar with this many bits is zero. The highest needs room for a carry and for its sign.
    pub const fn needed_for(bits: usize) -> usize {
        (bits + 2).div_ceil(WIDTH)
    }

    pub fn new(scalar: &[u8; 32]) -> Self {
        let (mut words, mut carry) = (Self::ZERO.0, 0);
        for (word, bytes) in words.iter_mut().zip(scalar.as_chunks().0) {
            carry += u128::from(*word) + u128::from(u64::from_le_bytes(*bytes));
            *word = carry as u64;
            carry >>= 64;
        }
        words[4] += carry as u64;
        Self(words)
    }

    /// `N` digits in a row, from number `first` on. Up to 65 bits always lie within two words.
    pub fn run<const N: usize>(&self, first: usize) -> [i8; N] {
        const { assert!(N * WIDTH <= 65) };
        let (word, shift) = (first * WIDTH / 64, first * WIDTH % 64);
        let next = self.0.get(word + 1).copied().unwrap_or(0);
        let bits = (u128::from(next) << 64 | u128::from(self.0[word])) >> shift;
        core::array::from_fn(|digit| {
            ((bits >> (digit * WIDTH)) as i8 & ((1 << WIDTH) - 1)) - (1 << (WIDTH - 1))
        })
    }
}

/// How many bits the scalar has, without its leading zeros.
pub(super) fn bit_length(scalar: &[u8; 32]) -> usize {
    let top = scalar.iter().rposition(|byte| *byte != 0);
    top.map_or(0, |top| 8 * top + scalar[top].ilog2() as usize + 1)
}
