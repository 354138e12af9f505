use sha2::{Digest as _, Sha512};

use crate::Input;
use crate::avx512::sha512;

lane_tests! {
    fn every_length_hashes_alike_in_every_lane_beside_any_others() {
        let mut random = fastrand::Rng::with_seed(4);
        let bytes: Vec<_> = (0..70_000).map(|_| random.u8(..)).collect();
        let mut inputs: Vec<_> = (0..600)
            .chain([65_536])
            .map(|length| Input { head: std::array::from_fn(|_| random.u8(..)), rest: &bytes[length % 97..][..length] })
            .collect();
        for is_shuffled in [false, true] {
            if is_shuffled {
                random.shuffle(&mut inputs);
            }
            for skipped in 0..8 {
                let expected = inputs[skipped..].iter().map(|input| Sha512::new_with_prefix(input.head).chain_update(input.rest).finalize().0);
                assert!(sha512(&inputs[skipped..]).into_iter().eq(expected));
            }
        }
        assert!(sha512(&[]).is_empty());
    }
}
