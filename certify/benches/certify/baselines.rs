//! How other crates check a list of Ed25519 signatures.

use std::hint::black_box;

use certify::Signature;
use ed25519_dalek::{VerifyingKey, verify_batch};

use crate::Case;

/// A key, a message and a signature.
pub type Sample = ([u8; 32], Vec<u8>, Signature);

/// Whether the verifier has seen the keys before.
#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    Known,
    New,
}

/// A case for each crate that this build can run.
pub fn cases(samples: &[Sample], keys: Keys) -> Vec<Case> {
    let name = |of| format!("baseline/{of}{}", if keys == Keys::New { "-new-keys" } else { "" });
    vec![
        Case::new(&name("dalek-batch"), samples.len(), dalek(samples.to_vec(), keys)),
        // This crate builds only with `-C target-cpu=native`, or the like.
        #[cfg(all(
            target_feature = "avx512ifma",
            target_feature = "avx512bw",
            target_feature = "avx512dq"
        ))]
        Case::new(&name("ed25519-simd"), samples.len(), simd(samples.to_vec(), keys)),
    ]
}

pub fn dalek(samples: Vec<Sample>, keys: Keys) -> impl Fn() {
    let parse = |samples: &[Sample]| -> Vec<_> {
        samples.iter().map(|(key, ..)| VerifyingKey::from_bytes(key).unwrap()).collect()
    };
    let known = parse(&samples);
    let signatures: Vec<_> = samples.iter().map(|(.., signature)| signature.0.into()).collect();
    move || {
        let messages: Vec<_> = samples.iter().map(|(_, message, _)| &message[..]).collect();
        let keys = if keys == Keys::New { &parse(&samples) } else { &known };
        verify_batch(&messages, black_box(&signatures), keys).unwrap();
    }
}

#[cfg(all(
    target_feature = "avx512ifma",
    target_feature = "avx512bw",
    target_feature = "avx512dq"
))]
fn simd(samples: Vec<Sample>, keys: Keys) -> impl Fn() {
    use std::cell::RefCell;

    use ed25519_simd::{HotKeyCache, VerifyInput, Zip215Verifier};

    let with_cache = Zip215Verifier::with_cache(HotKeyCache::with_capacity(samples.len()));
    let verifiers = RefCell::new((with_cache, Zip215Verifier::new()));
    move || {
        let inputs = samples.iter().map(|(key, message, signature)| VerifyInput {
            public_key: *key,
            signature: signature.0,
            message,
        });
        let (inputs, mut verdicts) = (inputs.collect::<Vec<_>>(), vec![false; samples.len()]);
        match keys {
            Keys::Known => verifiers.borrow_mut().0.verify_batch(&inputs, &mut verdicts),
            Keys::New => verifiers.borrow_mut().1.verify_batch(&inputs, &mut verdicts),
        }
        assert!(!verdicts.contains(&false));
    }
}
