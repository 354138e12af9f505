//! Signatures with distinct keys and messages, whose keys arrive as bytes.

use std::hint::black_box;

use certify::{SecretKey, batch};
use log_core::Hasher;

use crate::Case;
use crate::baselines::{self, Keys, Sample};

const MESSAGE_BYTES: usize = 128;

fn claims(samples: &[Sample]) -> Vec<batch::Claim<'_>> {
    samples
        .iter()
        .map(|(key, message, signature)| batch::Claim { key, message, signature })
        .collect()
}

pub fn cases() -> Vec<Case> {
    let sample = |index| {
        let seed = Hasher::new("account").number(index).finish().0;
        let (key, message) = (SecretKey::from_seed(seed), seed.repeat(MESSAGE_BYTES / 32));
        (*key.public().as_bytes(), message.clone(), key.sign(&message))
    };
    let mut cases = Vec::new();
    for count in [1, 8, 512] {
        let samples: Vec<_> = (0..count as u64).map(sample).collect();
        let (rivals, mut spoiled) = (baselines::cases(&samples, Keys::New), samples.clone());
        spoiled[count - 1].1.push(0);
        let verify = move || assert!(batch::verify(&claims(black_box(&samples))));
        let verify = Case::new("batch/verify", count, verify).against(&rivals);
        let find =
            move || assert_eq!(batch::false_claims(&claims(black_box(&spoiled))), [count - 1]);
        let find = Case::new("batch/one-bad", count, find).against([&verify]);
        cases.extend(rivals.into_iter().chain([verify, find]));
    }
    cases
}
