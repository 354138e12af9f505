//! Batches of odd signatures. Every way to check them must agree with a plain reading of the rules, on curve25519-dalek.

mod arithmetic;

use certify::batch::{self, Claim};
use certify::{
    EpochCommittee, MemberKeys, Members, PublicKey, Round, Signature, Signed, ValidatorId,
};
use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::{EdwardsPoint, Scalar, edwards::CompressedEdwardsY};
use log_core::Digest;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha512};
use stake::{Distribution, Mapping, MemberIndex, Rules, Stake, map_stake};

use crate::corpus::{items, script};

const MAX_SIGNATURES: usize = 40;

/// The encoding of a point, or of none.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Encoding {
    /// A known multiple of the base point, plus a point of small order.
    Multiple {
        times: u8,
        torsion: u8,
    },
    /// A point of small order, with this sign bit whether or not x is zero.
    Small {
        torsion: u8,
        sign: bool,
    },
    /// A y that is 0 to 63 under 2^255, so that the first 19 are p or more.
    High {
        below: u8,
        sign: bool,
    },
    Raw([u8; 32]),
}

impl Encoding {
    /// The bytes, and the multiple of the base point that a signer assumes them to be.
    fn build(self) -> ([u8; 32], Scalar) {
        let small = |torsion: u8| EIGHT_TORSION[usize::from(torsion % 8)];
        let signed = |mut bytes: [u8; 32], sign: bool| {
            bytes[31] = bytes[31] & 0x7f | u8::from(sign) << 7;
            (bytes, Scalar::ZERO)
        };
        match self {
            Self::Multiple { times, torsion } => (
                (EdwardsPoint::mul_base(&times.into()) + small(torsion)).compress().0,
                times.into(),
            ),
            Self::Small { torsion, sign } => signed(small(torsion).compress().0, sign),
            Self::High { below, sign } => {
                signed(std::array::from_fn(|at| if at == 0 { !(below % 64) } else { 0xff }), sign)
            }
            Self::Raw(bytes) => (bytes, Scalar::ZERO),
        }
    }
}

/// How to choose `s`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Response {
    Right,
    /// Off by a little, so that two errors can cancel.
    Shifted(i8),
    /// The right one plus the group's order.
    Unreduced,
    Raw([u8; 32]),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Recipe {
    key: Encoding,
    r: Encoding,
    s: Response,
    message: Vec<u8>,
}

fn challenge(r: &[u8; 32], key: &[u8; 32], message: &[u8]) -> Scalar {
    Scalar::from_bytes_mod_order_wide(&Sha512::digest([r, key, message].concat()).into())
}

impl Recipe {
    fn sign(&self) -> ([u8; 32], Signature) {
        let ((key, secret), (r, nonce)) = (self.key.build(), self.r.build());
        let right = nonce + challenge(&r, &key, &self.message) * secret;
        let s = match self.s {
            Response::Right => right.to_bytes(),
            Response::Shifted(by) => {
                let size = Scalar::from(by.unsigned_abs());
                (if by < 0 { right - size } else { right + size }).to_bytes()
            }
            Response::Unreduced => {
                // The order is −1 + 1.
                let (minus_one, mut carry) = (-Scalar::ONE, 1);
                std::array::from_fn(|at| {
                    let sum = carry + u16::from(right[at]) + u16::from(minus_one[at]);
                    carry = sum >> 8;
                    sum as u8
                })
            }
            Response::Raw(bytes) => bytes,
        };
        (key, Signature([r, s].as_flattened().try_into().expect("two halves make a signature")))
    }
}

/// The rules in `docs/formats.md`, with none of `certify`'s code.
fn is_valid(Claim { key, message, signature }: &Claim) -> bool {
    let [r, s] = [0, 1].map(|half| signature.0.as_chunks().0[half]);
    let [Some(a), Some(point)] = [**key, r].map(|bytes| CompressedEdwardsY(bytes).decompress())
    else {
        return false;
    };
    let Some(s) = Scalar::from_canonical_bytes(s).into_option() else { return false };
    let rest =
        EdwardsPoint::vartime_double_scalar_mul_basepoint(&challenge(&r, key, message), &a, &-s);
    a.compress().0 == **key && !a.is_small_order() && (point + rest).is_small_order()
}

/// Checks the claims whose keys are usable as those of a committee, which precomputes for its keys.
fn check_as_members(claims: &[Claim], verdicts: &[bool]) {
    let (mut keys, mut signed, mut forged) = (Vec::new(), Vec::new(), Vec::new());
    for (Claim { key, message, signature }, is_valid) in claims.iter().zip(verdicts) {
        let Ok(key) = PublicKey::from_bytes(**key) else { continue };
        assert_eq!(key.verify(message, signature), *is_valid, "alone");
        let member = keys.iter().position(|known| *known == key).unwrap_or(keys.len());
        keys.extend((member == keys.len()).then_some(key));
        forged.extend((!is_valid).then_some(signed.len()));
        signed.push(Signed { signer: MemberIndex(member as u32), message, signature });
    }
    let stakes =
        (0..keys.len() as u8).map(|id| (ValidatorId([id; 32]), Stake(1 + u128::from(id % 3))));
    let stakes = Distribution::new(stakes).expect("the ids differ");
    let Ok(committee) = map_stake(&stakes, &Rules::new(Mapping::Weighted)) else { return };
    let members = Members::new(committee, |id| Some(MemberKeys::new(keys[usize::from(id.0[0])])));
    let epoch =
        EpochCommittee::first(&Digest::default(), members.expect("each has a key"), Round::Vote);
    // After the first call, only some keys are due for a table at the second. At the third, all have one.
    assert_eq!(epoch.verify(&signed[..1]), forged.first() != Some(&0), "as the first member");
    for _ in 0..2 {
        assert_eq!(epoch.false_claims(&signed), forged, "as members");
    }
    assert_eq!(epoch.verify(&signed), forged.is_empty(), "as members, all at once");
}

/// Panics if two ways to check the signatures disagree.
pub fn run(input: &[u8]) {
    let Some((is_arithmetic, input)) = input.split_first() else { return };
    if is_arithmetic & 1 == 1 {
        return arithmetic::run(input);
    }
    let recipes: Vec<Recipe> = items(input).take(MAX_SIGNATURES).collect();
    let signed: Vec<_> = recipes.iter().map(Recipe::sign).collect();
    let claims = signed
        .iter()
        .zip(&recipes)
        .map(|((key, signature), Recipe { message, .. })| Claim { key, message, signature });
    let claims: Vec<_> = claims.collect();
    let verdicts: Vec<_> = claims.iter().map(is_valid).collect();
    let forged: Vec<_> = (0..claims.len()).filter(|index| !verdicts[*index]).collect();
    assert_eq!(batch::false_claims(&claims), forged, "{recipes:?}");
    assert_eq!(batch::verify(&claims), forged.is_empty(), "{recipes:?}");
    // A combination that wrongly fails would hide behind the false claims, so the true ones are also checked without them.
    let valid: Vec<_> =
        claims.iter().zip(&verdicts).filter(|(_, is)| **is).map(|(it, _)| *it).collect();
    assert!(batch::verify(&valid), "{recipes:?}");
    check_as_members(&claims, &verdicts);
}

/// Batches of several lengths, each with one oddity at its end.
pub fn seeds() -> Vec<Vec<u8>> {
    let plain = |index: u8| Recipe {
        key: Encoding::Multiple { times: 1 + index % 11, torsion: index % 11 },
        r: Encoding::Multiple { times: index, torsion: index / 2 },
        s: Response::Right,
        message: vec![index; usize::from(index) * 4],
    };
    let encodings = [
        Encoding::Small { torsion: 4, sign: true },
        Encoding::High { below: 17, sign: false },
        Encoding::Raw([3; 32]),
    ];
    let responses =
        [Response::Right, Response::Shifted(1), Response::Unreduced, Response::Raw([0; 32])];
    let mut oddities = responses.map(|s| Recipe { s, ..plain(1) }).to_vec();
    oddities.extend(
        encodings
            .iter()
            .flat_map(|it| [Recipe { key: *it, ..plain(2) }, Recipe { r: *it, ..plain(3) }]),
    );
    let batches = oddities.iter().flat_map(|odd| {
        [0, 7, 9, 17, 26]
            .map(|length| (0..length).map(plain).chain([odd.clone()]).collect::<Vec<_>>())
    });
    batches.map(|recipes| script(&0u8, &recipes)).chain(arithmetic::seeds()).collect()
}
