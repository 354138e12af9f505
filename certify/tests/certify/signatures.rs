use certify::*;
use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::{EdwardsPoint, Scalar};
use log_core::Digest;
use sha2::{Digest as _, Sha512};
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

/// Signs with the secret 5, adding `key_torsion` to the key and encoding `R = nonce * B` as `r`.
fn crafted(key_torsion: EdwardsPoint, nonce: Scalar, r: [u8; 32]) -> Sample {
    let secret = Scalar::from(5u8);
    let key = (EdwardsPoint::mul_base(&secret) + key_torsion).compress().0;
    let k = Scalar::from_bytes_mod_order_wide(&Sha512::digest([r, key].concat()).into());
    let signature = [r, (nonce + k * secret).to_bytes()].concat().try_into().unwrap();
    (PublicKey::from_bytes(key).unwrap(), vec![], Signature(signature))
}

#[test]
fn a_small_order_component_gives_the_same_verdict_alone_and_in_any_batch() {
    let nonce = Scalar::from(9u8);
    for (index, torsion) in EIGHT_TORSION.iter().enumerate() {
        let r = (EdwardsPoint::mul_base(&nonce) + torsion).compress().0;
        assert!(verdict(&crafted(EIGHT_TORSION[index / 2], nonce, r)));
        assert!(!verdict(&crafted(EIGHT_TORSION[index / 2], nonce + nonce, r)));
    }
}

#[test]
fn r_may_be_non_canonical_and_s_may_not() {
    // The identity, with y written as 1 + (2^255 - 19).
    let mut r = [0xff; 32];
    (r[0], r[31]) = (0xee, 0x7f);
    let mut case = crafted(EIGHT_TORSION[0], Scalar::ZERO, r);
    assert!(verdict(&case));

    // Adds the group's order, -1 + 1, to s.
    let mut carry = 1;
    for (byte, order) in case.2.0[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
        carry += u16::from(*byte) + u16::from(order);
        (*byte, carry) = (carry as u8, carry >> 8);
    }
    assert!(!verdict(&case));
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
    for count in [2, 400] {
        let mut signatures = vec![fixture.keys[0].sign(b""); count];
        for (signature, shift) in signatures.iter_mut().zip([Scalar::ONE, -Scalar::ONE]) {
            let s = Scalar::from_bytes_mod_order(*signature.0.last_chunk().unwrap()) + shift;
            signature.0[32..].copy_from_slice(s.as_bytes());
        }
        let claim = |signature| Signed { signer: MemberIndex(0), message: b"", signature };
        let claims: Vec<_> = signatures.iter().map(claim).collect();
        assert_eq!(fixture.epoch.false_claims(&claims), [0, 1]);
        assert!(fixture.epoch.verify(&claims[2..]));
    }
}

#[test]
fn a_batch_may_reach_past_the_256_keys_that_have_tables() {
    let fixture = crate::fixture::Fixture::new(0, &[1; 258]);
    let signatures: Vec<_> = fixture.keys.iter().map(|key| key.sign(b"")).collect();
    let claim = |i: u32| Signed {
        signer: MemberIndex(i),
        message: b"",
        signature: &signatures[i as usize],
    };
    // The tables are built at the second batch that could use them.
    for last in [255, 255, 256, 257] {
        let mut claims: Vec<_> = (0..70).chain([last]).map(claim).collect();
        assert!(fixture.epoch.verify(&claims), "up to member {last}");
        claims[70].message = b"other";
        assert!(!fixture.epoch.verify(&claims), "up to member {last}");
    }
}
