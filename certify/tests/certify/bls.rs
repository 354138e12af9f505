//! What is particular to aggregates. The tests of quorums run on BLS keys too.

use blst::min_pk;
use certify::bls::*;
use certify::quorum::{
    Certificate, Collector, DoubleVote, DoubleVoteError, Statement, Vote, Voters,
};
use stake::Weight;

use crate::quorums::{BLOCK, TestKey, vote};

fn secret(id: char) -> SecretKey {
    SecretKey::from_seed([id as u8; 32])
}

impl TestKey for PublicKey {
    fn of(id: char) -> Self {
        secret(id).public()
    }

    fn sign(id: char, message: &[u8]) -> Signature {
        secret(id).sign(message)
    }

    fn garbage() -> Signature {
        Signature([0xff; 96])
    }
}

/// The third bit of a compressed point is its sign.
fn negated<const N: usize>(mut point: [u8; N]) -> [u8; N] {
    point[0] ^= 0x20;
    point
}

fn identity<const N: usize>() -> [u8; N] {
    std::array::from_fn(|at| if at == 0 { 0xc0 } else { 0 })
}

fn sum(a: Signature, b: [u8; 96]) -> Signature {
    let sum = min_pk::AggregateSignature::aggregate_serialized(&[&a.0, &b], false).unwrap();
    Signature(sum.to_signature().compress())
}

#[test]
fn a_key_is_taken_only_with_its_own_proof_of_possession() {
    let (key, proof) = (secret('a').public(), secret('a').prove_possession());
    assert_eq!(PublicKey::from_bytes(*key.as_bytes(), &proof), Ok(key));
    // A signature that the holder can be led to make is no proof.
    let signed_key = Possession(secret('a').sign(key.as_bytes()).0);
    for wrong in [secret('b').prove_possession(), signed_key, Possession(identity())] {
        assert_eq!(PublicKey::from_bytes(*key.as_bytes(), &wrong), Err(KeyError::Unproven));
    }
    // This key would cancel the other, and negating a proof does not prove it.
    let rogue = PublicKey::from_bytes(negated(*key.as_bytes()), &Possession(negated(proof.0)));
    assert_eq!(rogue, Err(KeyError::Unproven));
}

#[test]
fn the_identity_and_points_outside_the_group_are_no_keys() {
    let with_x = |x| std::array::from_fn(|at| [0x80, 0, x][at.min(1) + at / 47]);
    let outside = (1..).map(with_x).find(|bytes| min_pk::PublicKey::uncompress(bytes).is_ok());
    for bytes in [identity(), outside.unwrap(), [0xff; 48]] {
        assert_eq!(PublicKey::from_bytes(bytes, &Possession(identity())), Err(KeyError::NotAPoint));
    }
}

#[test]
fn errors_that_cancel_in_one_aggregate_spoil_no_later_one() {
    let weights = [('a', 2), ('b', 1), ('c', 2), ('d', 2), ('e', 2)];
    let voters = Voters::new(weights.map(|(id, it)| (id, Weight(it), PublicKey::of(id)))).unwrap();
    let mut collector = Collector::new(&voters, 1);
    let error = secret('z').sign(b"").0;
    for (id, error) in [('a', error), ('b', negated(error)), ('c', identity()), ('d', identity())] {
        let vote = vote::<PublicKey>(id, BLOCK, 0);
        let signature = sum(vote.signature, error);
        collector.add_authenticated(&id, Vote { signature, ..vote }).unwrap();
    }
    assert!(collector.certify(&BLOCK).unwrap().verify(&voters).is_ok());
    // The heavier voter displaces `b`, which leaves the error of `a`.
    collector.add_authenticated(&'e', vote('e', BLOCK, 0)).unwrap();
    assert_eq!(collector.certify(&BLOCK), None);
    assert!(collector.barred().eq([&'a', &'b']));
}

#[test]
fn a_double_vote_needs_each_signature_and_not_only_their_sum() {
    let voters = Voters::new([('a', Weight(1), PublicKey::of('a'))]).unwrap();
    let rival = serde_json::from_str(r#"{"height":1,"block":0,"note":0}"#).unwrap();
    let [first, second] = [BLOCK, rival].map(|statement| vote::<PublicKey>('a', statement, 0));
    let swapped = [
        Vote { signature: second.signature, ..first.clone() },
        Vote { signature: first.signature, ..second },
    ];
    assert_eq!(DoubleVote::new(&voters, &'a', swapped), Err(DoubleVoteError::BadSignature));
}

#[test]
fn two_voters_whose_keys_cancel_cannot_spoil_a_certificate() {
    // The secrets are 1 and −1, so each signature of the second is the negative of the first's.
    let one =
        min_pk::SecretKey::from_bytes(&std::array::from_fn::<_, 32, _>(|at| u8::from(at == 31)));
    let one = one.unwrap();
    let sign = |message: &[u8], kind: &str| {
        let tag = format!("BLS_{kind}_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_");
        one.sign(message, tag.as_bytes(), &[]).compress()
    };
    let (plus, minus) = (one.sk_to_pk().compress(), negated(one.sk_to_pk().compress()));
    let plus = PublicKey::from_bytes(plus, &Possession(sign(&plus, "POP"))).unwrap();
    let minus = PublicKey::from_bytes(minus, &Possession(negated(sign(&minus, "POP")))).unwrap();
    let keys = [('a', PublicKey::of('a')), ('p', plus), ('m', minus)];
    let voters = Voters::new(keys.map(|(id, key)| (id, Weight(1), key))).unwrap();

    let mut collector = Collector::new(&voters, 1);
    let signature = sign(&BLOCK.signed_bytes(&9), "SIG");
    for (id, signature) in [('p', signature), ('m', negated(signature))] {
        let vote = Vote { statement: BLOCK, detail: 9, signature: Signature(signature) };
        collector.add(&id, vote).unwrap();
    }
    collector.add(&'a', vote('a', BLOCK, 0)).unwrap();
    assert_eq!(collector.certify(&BLOCK).unwrap().verify(&voters), Ok(&BLOCK));
}

#[test]
fn a_certificate_vouches_for_the_sum_of_its_signatures_and_not_for_each() {
    let voters = Voters::new(['a', 'b'].map(|id| (id, Weight(1), PublicKey::of(id)))).unwrap();
    let [a, b] = ['a', 'b'].map(|id| vote::<PublicKey>(id, BLOCK, 0).signature);
    let genuine = Certificate::new(&voters, BLOCK, [(&'a', 0, a), (&'b', 0, b)]).unwrap();
    assert_eq!(Certificate::new(&voters, BLOCK, [(&'a', 0, b), (&'b', 0, a)]), Ok(genuine));
}

#[test]
fn a_signature_outside_the_group_is_invalid() {
    // A point of the curve times the group's order has no part in the group. Adding it must not give a second signature.
    let with_x = |x| std::array::from_fn::<u8, 96, _>(|at| [0x80, 0, x][at.min(1) + at / 95]);
    let point =
        (1..).map(with_x).find(|bytes| min_pk::Signature::uncompress(bytes).is_ok()).unwrap();
    let order =
        hex::decode("73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001").unwrap();
    let bits = order.iter().flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1 == 1));
    let outside = bits.fold(Signature(identity()), |so_far, bit| {
        sum(sum(so_far, so_far.0), if bit { point } else { identity() })
    });
    assert_ne!(outside.0, identity());
    assert!(!secret('a').public().verify(b"", &sum(secret('a').sign(b""), outside.0)));
}
