//! SHA-256 of many messages, such as the entries of a batch or the nodes of one level of a tree.

use alloc::{vec, vec::Vec};

use sha2::{Digest as _, Sha256};

use crate::twofold::{self, Padded};

/// How many messages are hashed together. The widest code of the `multi-buffer` feature takes this many.
const GROUP: usize = 32;

/// What comes before each message's body.
#[derive(Clone, Copy)]
pub(crate) enum Prefix {
    /// The byte 0, and this byte for the entry's kind.
    Leaf(u8),
    /// The byte 1.
    Node,
}

/// The hash of the prefix and each body, in order. This function is not generic, so that it is compiled with this
/// crate's optimisation level rather than the caller's.
pub(crate) fn hash(prefix: Prefix, bodies: &[&[u8]]) -> Vec<[u8; 32]> {
    let mut digests = vec![[0; 32]; bodies.len()];
    for (bodies, digests) in bodies.chunks(GROUP).zip(digests.chunks_mut(GROUP)) {
        match prefix {
            Prefix::Leaf(kind) => hash_group([0, kind], bodies, digests),
            Prefix::Node => hash_group([1], bodies, digests),
        }
    }
    digests
}

fn hash_group<const N: usize>(prefix: [u8; N], bodies: &[&[u8]], digests: &mut [[u8; 32]]) {
    #[cfg(feature = "multi-buffer")]
    if fills_lanes(bodies) {
        return tape_sha256::hash_many_prefixed(&prefix, bodies, digests);
    }
    for (bodies, digests) in bodies.chunks(2).zip(digests.chunks_mut(2)) {
        if let [one, other] = bodies {
            digests.copy_from_slice(&twofold::hash([
                &Padded::new(prefix, one),
                &Padded::new(prefix, other),
            ]));
        } else {
            digests[0] = Sha256::new_with_prefix(prefix).chain_update(bodies[0]).finalize().into();
        }
    }
}

/// All lanes take as long as the longest message. So they gain nothing for a few messages, or for one long one among
/// short ones, which a faulty peer could send to waste time.
#[cfg(feature = "multi-buffer")]
fn fills_lanes(bodies: &[&[u8]]) -> bool {
    const MIN_BUSY_LANES: usize = 12;
    let blocks = || bodies.iter().map(|body| 1 + body.len() / 64);
    blocks().sum::<usize>() >= MIN_BUSY_LANES * blocks().max().unwrap_or(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_messages_of_any_lengths_hash_as_they_do_alone() {
        let mut random = fastrand::Rng::with_seed(0);
        let bytes: Vec<_> = (0..2000).map(|_| random.u8(..)).collect();
        for (shortest, spread) in
            (0..200).flat_map(|shortest| [1, 70, 1000].map(|it| (shortest, it)))
        {
            let count = random.usize(..=2 * GROUP + 3);
            let mut body = |_| &bytes[random.usize(..500)..][..shortest + random.usize(..spread)];
            let bodies: Vec<_> = (0..count).map(&mut body).collect();
            for (prefix, start) in [(Prefix::Leaf(1), &[0, 1][..]), (Prefix::Node, &[1])] {
                let alone = bodies.iter().map(|body| Sha256::digest([start, body].concat()).0);
                assert!(
                    hash(prefix, &bodies).into_iter().eq(alone),
                    "{count} from {shortest} bytes"
                );
            }
        }
    }
}
