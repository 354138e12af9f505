use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use certify::*;
use curve25519_dalek::Scalar;
use curve25519_dalek::constants::EIGHT_TORSION;
use log_core::Digest;
use stake::{Distribution, Mapping, MemberIndex, Rules, Stake, map_stake};

type Sample = (PublicKey, Vec<u8>, Signature);

/// The verdict on `case`, after checking that it is the same alone and in batches of several sizes,
/// before and after the tables of multiples are built.
fn verdict(case: &Sample) -> bool {
    let alone = case.0.verify(&case.1, &case.2);
    for others in [0, 1, 5, 100] {
        let honest = (0..others).map(|seed| SecretKey::from_seed([seed; 32]));
        let mut all: Vec<Sample> =
            honest.map(|key| (key.public(), vec![], key.sign(&[]))).collect();
        all.insert(all.len() / 2, case.clone());
        let stakes = (0..=others).map(|index| (ValidatorId([index; 32]), Stake(1)));
        let committee =
            map_stake(&Distribution::new(stakes).unwrap(), &Rules::new(Mapping::Weighted));
        let keys_of = |id: &ValidatorId| Some(MemberKeys::new(all[usize::from(id.0[0])].0));
        let members = Members::new(committee.unwrap(), keys_of).unwrap();
        let epoch = EpochCommittee::first(&Digest::default(), members, Round::Vote);
        let claims = all.iter().zip(0..).map(|((_, message, signature), index)| Signed {
            signer: MemberIndex(index),
            message,
            signature,
        });
        let claims: Vec<_> = claims.collect();
        for _ in 0..2 {
            assert_eq!(epoch.verify(&claims), alone, "in a batch with {others} others");
        }
    }
    alone
}

#[test]
fn errors_that_cancel_do_not_pass_a_batch() {
    let fixture = crate::fixture::Fixture::new(0, &[1, 1]);
    let signatures = [(0, Scalar::ONE), (1, -Scalar::ONE)].map(|(member, shift)| {
        let mut signature = fixture.keys[member].sign(b"");
        let s = Scalar::from_bytes_mod_order(*signature.0.last_chunk().unwrap()) + shift;
        signature.0[32..].copy_from_slice(s.as_bytes());
        signature
    });
    let claim = |i: u32| Signed {
        signer: MemberIndex(i),
        message: b"",
        signature: &signatures[i as usize],
    };
    assert_eq!(fixture.epoch.false_claims(&[claim(0), claim(1)]), [0, 1]);
}

#[test]
fn small_order_keys_are_refused() {
    for point in EIGHT_TORSION {
        let bytes = point.compress().0;
        assert_eq!(PublicKey::from_bytes(bytes), Err(KeyError::SmallOrder));
        assert!(serde_json::from_value::<PublicKey>(hex::encode(bytes).into()).is_err());
    }
}

#[test]
#[ignore = "reads vectors/rfc8032-ed25519.json under $POS_TEST_DATA"]
fn rfc_8032() {
    let folder = std::env::var("POS_TEST_DATA").expect("POS_TEST_DATA names the data folder");
    let text = std::fs::read_to_string(format!("{folder}/vectors/rfc8032-ed25519.json")).unwrap();
    let file: serde_json::Value = serde_json::from_str(&text).unwrap();
    let vectors = file["vectors"].as_array().unwrap();
    assert!(!vectors.is_empty());
    for vector in vectors {
        let field = |name: &str| hex::decode(vector[name].as_str().unwrap()).unwrap();
        let key = SecretKey::from_seed(field("secret_key").try_into().unwrap());
        let (mut message, signature) = (field("message"), key.sign(&field("message")));
        assert_eq!(key.public().as_bytes()[..], field("public_key"));
        assert_eq!(signature.0[..], field("signature"));
        assert!(verdict(&(key.public(), message.clone(), signature)));
        message.push(0);
        assert!(!verdict(&(key.public(), message, signature)));
    }
}

#[test]
fn errors_that_cancel_under_one_key_do_not_pass_a_batch() {
    let fixture = crate::fixture::Fixture::new(0, &[1, 2]);
    for count in [2, 12, 400] {
        let mut signatures = vec![fixture.keys[0].sign(b""); count];
        // They are the last two, since the first few are also checked alone.
        for (signature, shift) in signatures.iter_mut().rev().zip([Scalar::ONE, -Scalar::ONE]) {
            let s = Scalar::from_bytes_mod_order(*signature.0.last_chunk().unwrap()) + shift;
            signature.0[32..].copy_from_slice(s.as_bytes());
        }
        let claim = |signature| Signed { signer: MemberIndex(0), message: b"", signature };
        let claims: Vec<_> = signatures.iter().map(claim).collect();
        assert_eq!(fixture.epoch.false_claims(&claims), [count - 2, count - 1]);
        assert!(!fixture.epoch.verify(&claims));
        assert!(fixture.epoch.verify(&claims[..count - 2]));
    }
}

#[test]
fn a_batch_may_reach_past_the_keys_that_have_tables() {
    let fixture = crate::fixture::Fixture::new(0, &[1; 1026]);
    let signatures: Vec<_> = fixture.keys.iter().map(|key| key.sign(b"")).collect();
    let claim = |i: u32| Signed {
        signer: MemberIndex(i),
        message: b"",
        signature: &signatures[i as usize],
    };
    // The first 256 keys have tables, or 1,024 in lanes. They are built at the second batch that could use them.
    for last in [255, 255, 256, 257, 1023, 1023, 1024, 1025] {
        let mut claims: Vec<_> = (0..70).chain([last]).map(claim).collect();
        assert!(fixture.epoch.verify(&claims), "up to member {last}");
        claims[70].message = b"other";
        assert!(!fixture.epoch.verify(&claims), "up to member {last}");
        assert_eq!(fixture.epoch.false_claims(&claims), [70]);
    }
}

#[derive(Default)]
struct Cache(Mutex<BTreeSet<[u8; 32]>>);

impl SignatureCache for Cache {
    fn recall(&self, fingerprint: &Digest) -> bool {
        self.0.lock().unwrap().contains(&fingerprint.0)
    }

    fn remember(&self, fingerprint: Digest) {
        self.0.lock().unwrap().insert(fingerprint.0);
    }
}

#[test]
fn a_cache_of_signatures_changes_no_verdict() {
    let fixture = crate::fixture::Fixture::new(0, &[1, 1]);
    let epoch = fixture.epoch.with_signature_cache(Some(Arc::new(Cache::default())));
    let [signature, other] = [0, 1].map(|member| fixture.keys[member].sign(b"a"));
    let valid = Signed { signer: MemberIndex(0), message: b"a", signature: &signature };
    let claims = [
        valid,
        Signed { signer: MemberIndex(1), ..valid },
        Signed { signer: MemberIndex(2), ..valid },
        Signed { message: b"b", ..valid },
        Signed { signature: &other, ..valid },
    ];
    for _ in 0..2 {
        assert_eq!(epoch.false_claims(&claims), [1, 2, 3, 4]);
        assert!(epoch.verify(&claims[..1]) && !epoch.verify(&claims));
    }
}
