//! Who a proof convicts, and where proofs come from.

use certify::*;
use log_core::Digest;
use stake::MemberIndex;

use crate::fixture::Fixture;
use crate::history::{branch, trunk};

const BAD_SIGNATURE: Result<Conflict, EvidenceError> =
    Err(EvidenceError::Unsigned(CertificateError::BadSignature));

/// A proof of each form, with a witness, so that every field matters.
fn proofs(four: &Fixture) -> [Evidence; 2] {
    let pair = [four.at(1, &branch(1, 1, 3)), four.at(2, &trunk(4))];
    let witness = Witness::new(&trunk(4), 3);
    let fork = Fork { witness: witness.clone(), ..four.fork([&[0, 1, 2], &[1, 2, 3]], pair) };
    let proofs =
        [Evidence::Guilt(Box::new(four.guilt(1, pair, witness))), Evidence::Fork(Box::new(fork))];
    for proof in &proofs {
        assert_eq!(proof.verify(&four.epoch), Ok(Conflict::NotExtended));
    }
    proofs
}

#[test]
fn evidence_convicts_nobody_in_another_epoch_branch_or_chain() {
    let four = Fixture::new(0, &[1; 4]);
    let (id, members) = (four.epoch.id(), four.epoch.members());
    for proof in proofs(&four) {
        assert_eq!(proof.verify(&Fixture::new(1, &[1; 4]).epoch), BAD_SIGNATURE);
        let other_branch = four.epoch.sibling(Epoch(1), EpochId(Digest([9; 32])), members.clone());
        assert_eq!(proof.verify(&other_branch), BAD_SIGNATURE);
        let wrong = CertificateError::WrongEpoch { expected: Epoch(2), found: Epoch(1) };
        let later = four.epoch.sibling(Epoch(2), id, members.clone());
        assert_eq!(proof.verify(&later), Err(wrong.into()));
    }
}

#[test]
fn one_vote_on_each_of_two_chains_or_in_each_of_two_epochs_is_no_offence() {
    let (here, there) = (Fixture::new(0, &[1; 4]), Fixture::new(1, &[1; 4]));
    let [a, b] = here.rivals();
    let mut guilt = here.guilt(1, [a, b], None);
    guilt.votes[1] = there.guilt(1, [a, b], None).votes[1];
    let fork = Fork::new(here.certify(&a), there.certify(&b));
    for epoch in [&here.epoch, &there.epoch] {
        assert_eq!([guilt.verify(epoch), fork.verify(epoch)], [BAD_SIGNATURE; 2]);
    }
    let across = here.guilt(1, [a, Checkpoint { epoch: Epoch(2), ..b }], None);
    assert_eq!(across.verify(&here.epoch), Err(EvidenceError::NoConflict));
}

#[test]
fn a_signature_for_another_purpose_convicts_nobody() {
    use Purpose::*;
    let four = Fixture::new(0, &[1; 4]);
    let prefix = four.epoch.signed_bytes(Vote, &[]).len();
    for purpose in [Vote, Finish, Inner, Confirm, KeyChange, Testimony, Verdict] {
        for side in [0, 1] {
            let mut guilt = four.guilt(1, four.rivals(), None);
            let (_, vote) = &mut guilt.votes[side];
            let body = &vote.checkpoint.signed_bytes(Round::Vote, &four.epoch)[prefix..];
            vote.signature = four.keys[1].sign(&four.epoch.signed_bytes(purpose, &[body]));
            assert_eq!(guilt.verify(&four.epoch).is_ok(), purpose == Vote, "{purpose:?}");
            guilt.votes[side].0 = Round::Confirm;
            assert_eq!(guilt.verify(&four.epoch).is_ok(), purpose == Confirm, "{purpose:?}");
        }
    }
}

#[test]
fn evidence_with_any_bit_changed_convicts_nobody() {
    let four = Fixture::new(0, &[1; 4]);
    for proof in proofs(&four) {
        let (bytes, mut decoded) = (postcard::to_allocvec(&proof).unwrap(), 0);
        for bit in 0..bytes.len() * 8 {
            let mut changed = bytes.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            if let Ok(changed) = postcard::from_bytes::<Evidence>(&changed) {
                assert!(changed.verify(&four.epoch).is_err(), "bit {bit}: {changed:?}");
                decoded += 1;
            }
        }
        assert!(decoded > bytes.len() * 7);
    }
}

#[test]
fn any_fork_names_all_but_twice_the_tolerated_weight() {
    for stakes in [&[1; 4][..], &[1; 5], &[1; 6], &[1; 7], &[9, 5, 4, 2, 2, 1], &[20, 1, 1]] {
        let fixture = Fixture::new(0, stakes);
        let (committee, size) = (fixture.epoch.committee(), stakes.len() as u32);
        let [left, right] = fixture.rivals().map(|checkpoint| {
            let certify = |set: u32| {
                let signers: Vec<_> = (0..size).filter(|member| set >> member & 1 == 1).collect();
                fixture.signed_by(&signers, Round::Vote, &checkpoint)
            };
            (0..1 << size).filter_map(certify).collect::<Vec<_>>()
        });
        assert!(!left.is_empty());
        let least = committee.thresholds().total().0 - 2 * committee.thresholds().faulty().0;
        for (a, b) in left.iter().flat_map(|a| right.iter().map(move |b| (a, b))) {
            let fork = Fork::new(a.clone(), b.clone());
            assert_eq!(fork.verify(&fixture.epoch), Ok(Conflict::TwoRoots));
            let accused = fork.accused();
            let weight: u128 = accused.iter().map(|member| committee.weight(*member).0).sum();
            assert!(weight >= least, "{stakes:?}: {accused:?}");
            for side in [a, b] {
                assert!(accused.iter().all(|m| side.signatures().any(|(signer, _)| signer == *m)));
            }
        }
    }
}

#[test]
fn the_collector_proves_a_double_vote_once_and_certifies_without_the_voter() {
    let four = Fixture::new(0, &[1; 4]);
    let [a, b] = four.rivals();
    for round in [Round::Vote, Round::Confirm] {
        let mut collector = Collector::new(round, &four.epoch, Sequence(1));
        let mut add = |member: u32, at: Checkpoint| {
            let vote = at.sign(round, &four.epoch, &four.keys[member as usize]);
            collector.add(MemberIndex(member), vote)
        };
        assert_eq!([add(0, a), add(0, a)], [Ok(()), Err(VoteError::Repeated)]);
        let Err(VoteError::Guilty(guilt)) = add(0, b) else { panic!("no proof in {round:?}") };
        assert_eq!(guilt.signer, MemberIndex(0));
        assert_eq!(guilt.verify(&four.epoch), Ok(Conflict::TwoRoots));
        assert_eq!(add(0, b), Err(VoteError::Barred));
        (1..4).for_each(|member| add(member, a).unwrap());
        let certificate = collector.certify(&a).unwrap();
        assert!(certificate.signatures().map(|(signer, _)| signer.0).eq(1..4));
    }
}

#[test]
fn the_collector_accuses_nobody_if_either_vote_is_forged() {
    let four = Fixture::new(0, &[1; 4]);
    let [a, b] = four.rivals();
    for [first, second] in [[0, 1], [1, 0], [1, 1]] {
        let mut collector = Collector::new(Round::Vote, &four.epoch, Sequence(1));
        collector.add(MemberIndex(0), a.sign(Round::Vote, &four.epoch, &four.keys[first])).unwrap();
        let result =
            collector.add(MemberIndex(0), b.sign(Round::Vote, &four.epoch, &four.keys[second]));
        assert_eq!(result, Err(VoteError::Barred));
    }
}
