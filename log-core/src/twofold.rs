//! SHA-256 of two messages at once.
//!
//! Each round of SHA-256 depends on the previous one, so hashing one message leaves the CPU's SHA unit idle much of the
//! time. Alternating between the blocks of two messages lets it work on both.

use core::slice;

use sha2::block_api::compress256;

const BLOCK: usize = 64;
type Block = [u8; BLOCK];

/// SHA-256's initial state (FIPS 180-4, section 5.3.3): the first 32 bits of the fractional parts of the square roots
/// of the first eight primes.
const INITIAL: [u32; 8] = {
    let (primes, mut words, mut index) = ([2u128, 3, 5, 7, 11, 13, 17, 19], [0; 8], 0);
    while index < 8 {
        words[index] = (primes[index] << 64).isqrt() as u32;
        index += 1;
    }
    words
};

/// A message with its SHA-256 padding. Only the first and last blocks are copied, and the rest is borrowed.
pub(crate) struct Padded<'a> {
    /// The 64-byte blocks that are copied: the message's first block, then up to two for its last bytes and the
    /// padding. The borrowed blocks of `middle` are hashed between `ends[0]` and `ends[1]`.
    ends: [Block; 3],
    middle: &'a [Block],
    blocks: usize,
}

impl<'a> Padded<'a> {
    /// The message made of `prefix` followed by `body`. The prefix must be shorter than a block.
    #[inline]
    pub fn new<const N: usize>(prefix: [u8; N], body: &'a [u8]) -> Self {
        let (head, rest) = body.split_at(body.len().min(BLOCK - N));
        let (middle, tail) = rest.as_chunks();
        let (mut ends, copied) = ([[0; BLOCK]; 3], N + head.len() + tail.len());
        let (bytes, end) = (ends.as_flattened_mut(), (copied + 9).next_multiple_of(BLOCK));
        bytes[..N].copy_from_slice(&prefix);
        bytes[N..][..head.len()].copy_from_slice(head);
        bytes[BLOCK..][..tail.len()].copy_from_slice(tail);
        bytes[copied] = 0x80;
        bytes[end - 8..end].copy_from_slice(&(8 * (N + body.len()) as u64).to_be_bytes());
        Self { ends, middle, blocks: middle.len() + end / BLOCK }
    }

    #[inline]
    fn compress(&self, index: usize, state: &mut [u32; 8]) {
        let block = match index.checked_sub(1) {
            _ if index >= self.blocks => return,
            None => &self.ends[0],
            Some(at) => {
                self.middle.get(at).unwrap_or_else(|| &self.ends[index - self.middle.len()])
            }
        };
        compress256(state, slice::from_ref(block));
    }
}

/// Hashes two messages, alternating between their blocks, and returns the digest of each.
#[inline]
pub(crate) fn hash(messages: [&Padded<'_>; 2]) -> [[u8; 32]; 2] {
    let mut states = [INITIAL; 2];
    for index in 0..messages[0].blocks.max(messages[1].blocks) {
        messages[0].compress(index, &mut states[0]);
        messages[1].compress(index, &mut states[1]);
    }
    states.map(|state| {
        let mut digest = [0; 32];
        digest.copy_from_slice(state.map(u32::to_be_bytes).as_flattened());
        digest
    })
}
