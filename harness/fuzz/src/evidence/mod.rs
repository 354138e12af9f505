//! Proofs of guilt, rulings and the ends of epochs, from an adversary that would frame a correct member.
//!
//! An input is a byte of flags, and then an [`Exhibit`] in postcard or JSON.

mod seeds;
mod world;

use certify::{
    Certificate, Checkpoint, Evidence, LightClient, Round, Ruling, Signature, Transition,
};
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use crate::{corpus::encode, forger::Forger};
pub use seeds::seeds;
use world::{WORLD, is_correct};

/// The flag for JSON.
const JSON: u8 = 1;
/// The flag for leaving the signatures as they are.
const VERBATIM: u8 = 2;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Exhibit {
    Evidence(Evidence),
    Transition(Box<Transition>),
}

/// Decodes an exhibit, signs what the adversary can, and judges it.
pub fn run(input: &[u8]) {
    let [flags, bytes @ ..] = input else { return };
    let exhibit = match flags & JSON {
        0 => postcard::from_bytes(bytes).ok(),
        _ => serde_json::from_slice(bytes).ok(),
    };
    let Some(mut exhibit): Option<Exhibit> = exhibit else { return };
    let json = serde_json::to_vec(&exhibit).expect("plain data encodes");
    assert_eq!(serde_json::from_slice(&json).ok().as_ref(), Some(&exhibit));
    assert_eq!(postcard::from_bytes(&encode(&exhibit)).ok().as_ref(), Some(&exhibit));
    if flags & VERBATIM == 0 {
        exhibit.sign();
    }
    match &exhibit {
        Exhibit::Evidence(evidence) => judge_evidence(evidence),
        Exhibit::Transition(transition) => judge_transition(transition),
    }
}

impl Exhibit {
    fn sign(&mut self) {
        match self {
            Self::Evidence(evidence) => WORLD.evidence(evidence),
            Self::Transition(transition) => match &mut **transition {
                Transition::Closing { certificate, .. } => WORLD.certificate(certificate),
                Transition::Recovery(ruling) => WORLD.ruling(ruling),
            },
        }
    }
}

fn judge_evidence(evidence: &Evidence) {
    let (epoch, accused) = (&WORLD.epoch, evidence.accused());
    let outcome = evidence.verify(epoch).ok();
    let mut swapped = evidence.clone();
    let (signed, [a, b]) = match &mut swapped {
        Evidence::Guilt(guilt) => {
            guilt.votes.reverse();
            let signed = guilt.votes.iter().all(|(round, vote)| {
                has_signed((guilt.signer, &vote.signature), *round, &vote.checkpoint)
            });
            (signed, guilt.votes.map(|(_, vote)| vote.checkpoint))
        }
        Evidence::Fork(fork) => {
            fork.certificates.reverse();
            let signed = outcome.is_some() && fork.certificates.iter().all(has_quorum);
            (signed, fork.certificates.each_ref().map(|it| *it.checkpoint()))
        }
        _ => return,
    };
    assert_eq!(swapped.verify(epoch).ok(), outcome, "the order of the two sides matters");
    if outcome.is_none() {
        let blatant =
            a != b && a.sequence == b.sequence && [a.epoch, b.epoch] == [epoch.number(); 2];
        assert!(!(signed && blatant), "a double vote goes unpunished: {evidence:?}");
        return;
    }
    assert!(signed, "it verifies without its signatures: {evidence:?}");
    assert!(!accused.is_empty() && accused.is_sorted_by(|a, b| a < b));
    assert!(!accused.iter().copied().any(is_correct), "a correct member is framed: {evidence:?}");
    for branch in &WORLD.branches {
        let harmless = branch.checkpoints.contains(&a) && branch.checkpoints.contains(&b);
        assert!(!harmless, "one log conflicts with itself: {evidence:?}");
    }
    if let Evidence::Fork(_) = evidence {
        let thresholds = epoch.committee().thresholds();
        assert!(weight(accused) >= 2 * thresholds.quorum().0 - thresholds.total().0);
    }
    assert!(WORLD.elsewhere.iter().all(|other| evidence.verify(other).is_err()), "it is replayed");
}

fn judge_transition(transition: &Transition) {
    let mut client = LightClient::new(WORLD.epoch.clone());
    let followed = client.follow(transition).is_ok();
    assert_eq!(followed, transition.verify(&WORLD.epoch).is_ok(), "{transition:?}");
    assert_eq!(client.epoch().number().0, if followed { transition.opens().0 } else { 1 });
    match transition {
        Transition::Closing { certificate, succession } if followed => {
            // The adversary is no quorum, so it cannot certify anything of its own.
            let closes =
                |it: &world::Branch| it.checkpoints.last() == Some(certificate.checkpoint());
            assert!(WORLD.branches.iter().any(closes) && *succession == WORLD.succession);
            assert!(certificate.round() == Round::Confirm && has_quorum(certificate));
        }
        Transition::Closing { .. } => {}
        Transition::Recovery(ruling) => judge_ruling(ruling),
    }
}

/// The faulty members that no proof names are no majority, so only the correct members' verdict binds.
fn judge_ruling(ruling: &Ruling) {
    if ruling.verify(&WORLD.epoch).is_ok() {
        let (found, true_one) = (&ruling.verdict, &WORLD.verdict);
        assert_eq!((found.accused(), &found.restart), (true_one.accused(), &true_one.restart));
        assert!(found.proofs.iter().flat_map(|proof| &proof.certificates).all(has_quorum));
    }
}

/// Checks one signature by itself, and not as certificates do.
fn has_signed(
    (signer, signature): (MemberIndex, &Signature),
    round: Round,
    checkpoint: &Checkpoint,
) -> bool {
    let message = checkpoint.signed_bytes(round, &WORLD.epoch);
    WORLD.epoch.members().keys(signer).is_some_and(|keys| keys.signing.verify(&message, signature))
}

fn has_quorum(certificate: &Certificate) -> bool {
    let (round, checkpoint) = (certificate.round(), certificate.checkpoint());
    certificate.signatures().all(|signed| has_signed(signed, round, checkpoint))
        && weight(certificate.signatures().map(|(signer, _)| signer))
            >= WORLD.epoch.committee().thresholds().quorum().0
}

fn weight(members: impl IntoIterator<Item = MemberIndex>) -> u128 {
    members.into_iter().map(|member| WORLD.epoch.committee().weight(member).0).sum()
}
