//! Following a chain without its entries.

use certify::*;
use log_core::{ConsistencyProof, Head, Position};

use crate::fixture::Fixture;
use crate::history::{branch, succession, trunk};

/// Shows the client a closing of its epoch on the first `len` entries of the trunk.
pub fn close(client: &mut LightClient, len: u64, next: &Succession) {
    let (fixture, log) = (Fixture::of(client.epoch().clone()), trunk(len));
    let closing = fixture.finalize(&fixture.closing(len, &log, next));
    let proof = log.prove_consistency(client.head().len).unwrap();
    client.update(&closing, &proof, Some(next)).unwrap();
}

#[test]
fn one_closing_certificate_an_epoch_teaches_each_committee() {
    let mut client = LightClient::new(Fixture::new(0, &[1; 4]).epoch);
    let committees = [succession(&[1, 1, 9]), succession(&[3; 7]), succession(&[1])];
    for (next, epoch) in committees.iter().zip(1..) {
        close(&mut client, 10 * epoch, next);
        assert_eq!(client.epoch().number(), Epoch(epoch + 1));
        assert_eq!((client.sequence(), client.completed()), (Sequence(10 * epoch), true));
    }
    for (next, epoch) in committees.iter().zip(1..) {
        assert_eq!(client.epoch_at(Epoch(epoch + 1)).unwrap().members(), &next.members);
        assert_eq!(client.ep_prefix(Epoch(epoch)), Some(trunk(10 * epoch).head()));
    }
    assert!(client.epoch_at(Epoch(5)).is_none());
}

#[test]
fn a_closing_teaches_no_committee_but_the_one_it_commits_to() {
    let four = Fixture::new(0, &[1; 4]);
    let mut client = LightClient::new(four.epoch.clone());
    let closing = four.finalize(&four.closing(1, &trunk(3), &succession(&[1, 1])));
    for wrong in [None, Some(&succession(&[1, 9]))] {
        let result = client.update(&closing, &ConsistencyProof::default(), wrong);
        assert_eq!(result, Err(ExtendError::WrongSuccession));
    }
    assert_eq!((client.epoch().number(), client.head()), (Epoch(1), Head::empty()));
}

#[test]
fn a_certified_head_that_does_not_extend_the_last_is_refused() {
    let mut client = LightClient::new(Fixture::new(0, &[1; 4]).epoch);
    close(&mut client, 5, &succession(&[1; 4]));
    let second = Fixture::of(client.epoch().clone());
    let true_proof = trunk(9).prove_consistency(5).unwrap();
    for log in [branch(1, 4, 9), branch(1, 4, 5), trunk(4)] {
        for proof in [&log.prove_consistency(5).unwrap_or_default(), &true_proof] {
            let result = client.update(&second.finalize(&second.at(6, &log)), proof, None);
            assert!(matches!(result, Err(ExtendError::NotExtended(_))), "{result:?}");
            assert_eq!((client.sequence(), client.head()), (Sequence(5), trunk(5).head()));
        }
    }
    let extension = second.finalize(&second.at(6, &trunk(9)));
    assert_eq!(client.update(&extension, &true_proof, None), Ok(()));
    let again = client.update(&extension, &ConsistencyProof::default(), None);
    assert_eq!(again, Err(ExtendError::Stale { last: Sequence(6), found: Sequence(6) }));
}

#[test]
fn only_entries_under_the_certified_head_are_final() {
    let mut client = LightClient::new(Fixture::new(0, &[1; 4]).epoch);
    close(&mut client, 7, &succession(&[1]));
    let is_final = |log: &log_core::Tree, at: u64| {
        let proof = log.prove_inclusion(Position(at)).unwrap();
        client.verify_final(&log.ids()[at as usize], &proof).is_ok()
    };
    assert!((0..7).all(|at| is_final(&trunk(7), at)));
    assert!(!is_final(&trunk(8), 7) && !is_final(&branch(1, 6, 7), 6));
    let misplaced = trunk(7).prove_inclusion(Position(1)).unwrap();
    assert!(client.verify_final(&trunk(7).ids()[0], &misplaced).is_err());
}

#[test]
fn votes_make_nothing_final_in_any_epoch_of_a_confirming_chain() {
    let mut client = LightClient::new(Fixture::new(0, &[1; 4]).confirming().epoch);
    for len in [3, 6] {
        let (fixture, next) = (Fixture::of(client.epoch().clone()), succession(&[1; 4]));
        let votes = fixture.certify(&fixture.closing(len, &trunk(len), &next));
        let proof = trunk(len).prove_consistency(client.head().len).unwrap();
        let result = client.update(&votes, &proof, Some(&next));
        assert_eq!(result, Err(CertificateError::WrongRound(Round::Vote).into()));
        close(&mut client, len, &next);
    }
}

#[test]
fn evidence_is_judged_by_the_committee_of_its_own_epoch() {
    let first = Fixture::new(0, &[1; 4]);
    let (mut client, behind) =
        (LightClient::new(first.epoch.clone()), LightClient::new(first.epoch));
    close(&mut client, 1, &succession(&[1; 7]));
    let second = Fixture::of(client.epoch().clone());
    close(&mut client, 2, &succession(&[1]));
    let evidence = Evidence::Guilt(Box::new(second.guilt(6, second.rivals(), None)));
    let (conflict, epoch) = client.verify_evidence(&evidence).unwrap();
    assert_eq!((conflict, epoch.id()), (Conflict::TwoRoots, second.epoch.id()));
    assert_eq!(behind.verify_evidence(&evidence).err(), Some(ExtendError::OtherEpoch(Epoch(2))));
}

#[test]
fn a_closing_opens_the_same_epoch_whether_it_is_verified_or_followed() {
    let (four, next) = (Fixture::new(0, &[1; 4]), succession(&[1, 9]));
    let closing = four.closing(3, &trunk(5), &next);
    let transition = |by: &Fixture, succession: &Succession| Transition::Closing {
        certificate: by.finalize(&closing),
        succession: succession.clone(),
    };
    let mut client = LightClient::new(four.epoch.clone());
    for (wrong, error) in [
        (transition(&Fixture::new(1, &[1; 4]), &next), CertificateError::BadSignature.into()),
        (transition(&four, &succession(&[9, 1])), ExtendError::WrongSuccession),
    ] {
        assert_eq!(wrong.verify(&four.epoch).err(), Some(error));
        assert_eq!(client.follow(&wrong), Err(error));
    }
    let right = transition(&four, &next);
    let (opened, governing) = right.verify(&four.epoch).unwrap();
    assert_eq!(client.follow(&right), Ok(()));
    assert_eq!((client.epoch().id(), client.head(), governing), (opened.id(), closing.head, &next));
}

#[test]
fn a_certificate_of_any_epoch_so_far_proves_its_own_entries_and_no_others() {
    let (four, log) = (Fixture::new(0, &[1; 4]), trunk(2));
    let mut client = LightClient::new(four.epoch.clone());
    let (checkpoint, proof) = (four.at(1, &log), log.prove_inclusion(Position(1)).unwrap());
    let [ours, foreign] = [0, 1].map(|chain| Fixture::new(chain, &[1; 4]).finalize(&checkpoint));
    for len in 3..6 {
        let verify =
            |at: usize, certificate| client.verify_certified(&log.ids()[at], &proof, certificate);
        assert_eq!(verify(1, &ours), Ok(()));
        assert!(matches!(verify(0, &ours), Err(ExtendError::NotIncluded(_))));
        assert_eq!(verify(1, &foreign), Err(CertificateError::BadSignature.into()));
        close(&mut client, len, &succession(&[1]));
    }
}
