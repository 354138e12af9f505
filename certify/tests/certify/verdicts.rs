//! An odd signature gets one verdict, alone and at every place of every batch of up to 17: two vectors of eight, and one more.

use certify::batch::{self, Claim};
use certify::*;
use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::{EdwardsPoint, Scalar, edwards::CompressedEdwardsY};
use log_core::Digest;
use sha2::{Digest as _, Sha512};
use stake::{Distribution, Mapping, MemberIndex, Rules, Stake, map_stake};

const LONGEST: usize = 17;
const SECRET: u8 = 5;

#[derive(Clone, Debug)]
struct Sample {
    key: [u8; 32],
    message: Vec<u8>,
    signature: Signature,
}

impl Sample {
    /// The signature that is valid if `key` is `secret` times the base point and `r` is `nonce` times it, both up to a point
    /// of small order.
    fn crafted((key, secret): ([u8; 32], u8), (r, nonce): ([u8; 32], u8)) -> Self {
        let k = Scalar::from_bytes_mod_order_wide(&Sha512::digest([r, key].concat()).into());
        let s = Scalar::from(nonce) + k * Scalar::from(secret);
        let signature = Signature([r, s.to_bytes()].concat().try_into().unwrap());
        Self { key, message: vec![], signature }
    }

    fn honest(index: u8) -> Self {
        let (key, message) =
            (SecretKey::from_seed([index; 32]), vec![index; 23 * usize::from(index)]);
        Self { key: *key.public().as_bytes(), signature: key.sign(&message), message }
    }

    fn claim(&self) -> Claim<'_> {
        Claim { key: &self.key, message: &self.message, signature: &self.signature }
    }
}

fn multiple(number: u8, torsion: usize) -> ([u8; 32], u8) {
    ((EdwardsPoint::mul_base(&number.into()) + EIGHT_TORSION[torsion]).compress().0, number)
}

/// The encodings of the points of small order, and all 19 in which y is p or more, each with either sign.
fn odd_encodings() -> Vec<[u8; 32]> {
    let beyond_p =
        (0xed..=0xff).map(|low| std::array::from_fn(|at| if at == 0 { low } else { 0xff }));
    let ys = EIGHT_TORSION.iter().map(|point| point.compress().0).chain(beyond_p);
    let signed = |mut y: [u8; 32], sign| {
        y[31] = y[31] & 0x7f | sign;
        y
    };
    let mut encodings: Vec<_> = ys.flat_map(|y| [signed(y, 0), signed(y, 0x80)]).collect();
    encodings.sort_unstable();
    encodings.dedup();
    encodings
}

/// `None` if one of the keys is not usable.
fn committee_of(samples: &[Sample]) -> Option<EpochCommittee> {
    let stakes = (0..samples.len() as u8).map(|index| (ValidatorId([index; 32]), Stake(1)));
    let committee = map_stake(&Distribution::new(stakes).unwrap(), &Rules::new(Mapping::Weighted));
    let key_of = |id: &ValidatorId| PublicKey::from_bytes(samples[usize::from(id.0[0])].key).ok();
    let members = Members::new(committee.unwrap(), |id| key_of(id).map(MemberKeys::new)).ok()?;
    Some(EpochCommittee::first(&Digest::default(), members, Round::Vote))
}

#[track_caller]
fn assert_verdict(case: &Sample, is_valid: bool) {
    let key = PublicKey::from_bytes(case.key);
    assert_eq!(
        key.is_ok_and(|key| key.verify(&case.message, &case.signature)),
        is_valid,
        "{case:?}"
    );
    let honest: Vec<_> = (1..LONGEST as u8).map(Sample::honest).collect();
    for (length, place) in (1..=LONGEST).flat_map(|length| (0..length).map(move |at| (length, at)))
    {
        let mut samples = honest[..length - 1].to_vec();
        samples.insert(place, case.clone());
        let expected = (is_valid, Vec::from_iter((!is_valid).then_some(place)));

        let claims: Vec<_> = samples.iter().map(Sample::claim).collect();
        let found = (batch::verify(&claims), batch::false_claims(&claims));
        assert_eq!(found, expected, "at {place} of {length}: {case:?}");

        let Some(epoch) = committee_of(&samples) else { continue };
        let signed = claims.iter().zip(0..).map(|(Claim { message, signature, .. }, index)| {
            Signed { signer: MemberIndex(index), message, signature }
        });
        let signed: Vec<_> = signed.collect();
        // The first call has no tables of multiples, and the later ones have.
        assert_eq!(epoch.verify(&signed), is_valid, "at {place} of {length} members: {case:?}");
        let found = (epoch.verify(&signed), epoch.false_claims(&signed));
        assert_eq!(found, expected, "at {place} of {length} members with tables: {case:?}");
    }
}

#[test]
fn the_lanes_are_in_use_where_they_are_required() {
    let is_required = std::env::var_os("POS_REQUIRE_LANES").is_some();
    match cfg!(feature = "lanes") {
        true => assert!(batch::uses_lanes() || !is_required),
        false => assert!(!batch::uses_lanes()),
    }
}

#[test]
fn r_may_be_any_encoding_of_a_point_of_small_order() {
    let mut accepted = 0;
    for r in odd_encodings() {
        let is_small = CompressedEdwardsY(r).decompress().is_some_and(|r| r.is_small_order());
        assert_verdict(&Sample::crafted(multiple(SECRET, 0), (r, 0)), is_small);
        if is_small {
            assert_verdict(&Sample::crafted(multiple(SECRET, 0), (r, 1)), false);
            accepted += 1;
        }
    }
    // ZIP 215 counts eight canonical encodings, and six others.
    assert_eq!(accepted, 14);
}

#[test]
fn a_key_of_small_order_or_in_another_encoding_signs_nothing() {
    for key in odd_encodings() {
        assert_verdict(&Sample::crafted((key, 0), multiple(9, 0)), false);
    }
}

#[test]
fn a_small_order_component_of_the_key_or_of_r_changes_nothing() {
    for torsion in 0..8 {
        let (key, r) = (multiple(SECRET, torsion), multiple(9, (3 * torsion + 1) % 8).0);
        assert_verdict(&Sample::crafted(key, (r, 9)), true);
        assert_verdict(&Sample::crafted(key, (r, 10)), false);
    }
}

#[test]
fn s_must_be_reduced() {
    let mut case = Sample::crafted(multiple(SECRET, 0), multiple(9, 0));
    assert_verdict(&case, true);
    // Each round adds the group's order, which is −1 + 1. It fits 15 times.
    for round in 1..=15 {
        let mut carry = 1;
        for (byte, order) in case.signature.0[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
            carry += u16::from(*byte) + u16::from(order);
            (*byte, carry) = (carry as u8, carry >> 8);
        }
        if [1, 2, 8, 14].contains(&round) {
            assert_verdict(&case, false);
        }
    }
}

#[test]
fn every_false_claim_is_named_in_a_batch_of_any_size() {
    let mut random = fastrand::Rng::with_seed(0);
    let honest: Vec<_> = (0..40).map(Sample::honest).collect();
    for (length, one_in) in [(0, 1), (9, 1), (30, 3), (200, 50), (200, usize::MAX), (4200, 500)] {
        let (mut samples, mut expected) = (Vec::new(), Vec::new());
        for index in 0..length {
            let mut sample = honest[random.usize(..honest.len())].clone();
            if random.usize(..one_in) == 0 || index == 4100 {
                match random.u8(..4) {
                    0 => sample.message.push(0),
                    1 => sample.key[random.usize(..32)] ^= 1,
                    2 => sample.signature.0[63] = 0xff,
                    _ => sample.signature.0[random.usize(..32)] ^= 1,
                }
                expected.push(index);
            }
            samples.push(sample);
        }
        let claims: Vec<_> = samples.iter().map(Sample::claim).collect();
        assert_eq!(batch::false_claims(&claims), expected);
        assert_eq!(batch::verify(&claims), expected.is_empty());
    }
}

#[test]
fn a_false_claim_is_found_after_thousands_of_true_ones() {
    let (valid, invalid) = (Sample::honest(0), Sample { message: vec![1], ..Sample::honest(0) });
    let mut claims = vec![valid.claim(); 4096];
    assert!(batch::verify(&claims));
    claims.push(invalid.claim());
    assert!(!batch::verify(&claims));
    assert_eq!(batch::false_claims(&claims), [4096]);
}

#[test]
fn threads_that_share_a_committee_agree_while_its_tables_are_built() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut sample = |secret| {
        let (key, nonce) = (multiple(secret, random.usize(..8)), random.u8(..200));
        let is_valid = random.u8(..30) > 0;
        let r = multiple(nonce, random.usize(..8)).0;
        (Sample::crafted(key, (r, nonce + u8::from(!is_valid))), is_valid)
    };
    let (samples, is_valid): (Vec<_>, Vec<_>) = (1..=250).map(&mut sample).unzip();
    let epoch = committee_of(&samples).unwrap();
    let check = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..40 {
            let (length, keys) = (random.usize(..130), random.usize(1..=samples.len()));
            // Half of the batches hold only true claims.
            let is_mixed = random.bool();
            let picks = (0..length).map(|_| random.usize(..keys));
            let picks: Vec<_> = picks.filter(|pick| is_mixed || is_valid[*pick]).collect();
            let expected: Vec<_> = (0..picks.len()).filter(|at| !is_valid[picks[*at]]).collect();
            let claims: Vec<_> = picks.iter().map(|pick| samples[*pick].claim()).collect();
            let signed =
                claims.iter().zip(&picks).map(|(Claim { message, signature, .. }, pick)| Signed {
                    signer: MemberIndex(*pick as u32),
                    message,
                    signature,
                });
            let signed: Vec<_> = signed.collect();
            assert_eq!([epoch.verify(&signed), batch::verify(&claims)], [expected.is_empty(); 2]);
            assert_eq!(epoch.false_claims(&signed), expected);
            assert_eq!(batch::false_claims(&claims), expected);
        }
    };
    std::thread::scope(|scope| (0..3).for_each(|seed| _ = scope.spawn(move || check(seed))));
}
