//! Signed bytes and digests, rebuilt from the layouts in `docs/formats.md`.

use certify::*;
use log_core::Digest;
use sha2::{Digest as _, Sha256};

use crate::fixture::Fixture;
use crate::history::{succession, trunk};

fn numbers(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

fn string(bytes: &[u8]) -> Vec<u8> {
    [&numbers(&[bytes.len() as u64]), bytes].concat()
}

fn hash(domain: &str, parts: &[&[u8]]) -> Digest {
    Digest(Sha256::digest([vec![2], string(domain.as_bytes()), parts.concat()].concat()).into())
}

fn signed(purpose: u8, epoch: &EpochCommittee, body: &[&[u8]]) -> Vec<u8> {
    [&b"pos\x01"[..], &[purpose], &epoch.id().0.0, &body.concat()].concat()
}

#[test]
fn a_succession_commits_to_the_rules_and_to_each_members_weight_and_keys() {
    let (stakes, fixture) = ([5u128, 11], Fixture::new(0, &[5, 11]));
    let committee = fixture.epoch.committee();
    let mut each = Vec::new();
    let members = Members::new(committee.clone(), |id| {
        let place = committee.member(id)?.index();
        let mut keys = MemberKeys::new(fixture.keys[place].public());
        keys.protocol = vec![9; place];
        let weight = stakes[place].to_be_bytes();
        each.extend([&id.0[..], &weight, keys.signing.as_bytes(), &keys.protocol].map(string));
        Some(keys)
    });
    let next =
        Succession { members: members.unwrap(), protocol: Digest([1; 32]), state: Digest([2; 32]) };

    let tolerated = string(&5u128.to_be_bytes());
    let members =
        hash("members", &[&numbers(&[1, 3]), &string(b"weighted"), &tolerated, &each.concat()]);
    assert_eq!(next.members.digest(), members);
    assert_eq!(next.digest(), hash("succession", &[&members.0, &[1; 32], &[2; 32]]));
}

#[test]
fn a_closing_is_signed_for_its_round_and_its_vote_names_the_next_epoch() {
    let (four, next) = (Fixture::new(7, &[1; 4]).confirming(), succession(&[1]));
    let closing = four.closing(3, &trunk(5), &next);
    let body = [&numbers(&[1, 3, 5])[..], &closing.head.root.0, &next.digest().0];
    let [vote, confirmation] = [0, 3].map(|purpose| signed(purpose, &four.epoch, &body));
    assert_eq!(closing.signed_bytes(Round::Vote, &four.epoch), vote);
    assert_eq!(closing.signed_bytes(Round::Confirm, &four.epoch), confirmation);
    let opened = four.epoch.next_unverified(&closing, &next).unwrap();
    assert_eq!(opened.id(), EpochId(hash("epoch", &[&string(&vote)])));
}

#[test]
fn a_verdict_commits_to_the_guilty_and_its_assent_names_the_restarted_epoch() {
    let (four, next) = (Fixture::new(7, &[1; 4]).confirming(), succession(&[1]));
    let proofs = vec![four.fork([&[0, 1, 3], &[0, 2, 3]], four.rivals())];
    let verdict = Verdict { epoch: Epoch(1), proofs, restart: Some(next.clone()) };
    let digest = hash("verdict", &[&numbers(&[1, 2, 0, 3]), &next.digest().0]);
    let assent = signed(6, &four.epoch, &[&digest.0]);
    assert_eq!(verdict.digest(), digest);
    assert_eq!(Verdict::signed_bytes(&digest, &four.epoch), assent);
    let opened = four.epoch.restart_unverified(&verdict).unwrap();
    assert_eq!(opened.id(), EpochId(hash("epoch", &[&string(&assent)])));
}
