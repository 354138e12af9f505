//! Following a recovery from a fork.

use certify::*;
use log_core::{Head, Position};
use stake::MemberIndex;

use crate::fixture::Fixture;
use crate::history::{branch, succession, trunk};
use crate::light::close;

/// Those of seven whom [`verdict`] does not name.
const INNOCENT: [u32; 4] = [0, 1, 5, 6];

/// A client in epoch 2 of a confirming chain. That epoch has seven members, and opened on three entries.
fn in_epoch_two() -> (LightClient, Fixture) {
    let mut client = LightClient::new(Fixture::new(0, &[1; 4]).confirming().epoch);
    close(&mut client, 3, &succession(&[1; 7]));
    let forked = Fixture::of(client.epoch().clone());
    (client, forked)
}

fn verdict(forked: &Fixture, restarts: bool) -> Verdict {
    let proofs = vec![forked.fork([&[0, 1, 2, 3, 4], &[2, 3, 4, 5, 6]], forked.rivals())];
    Verdict { epoch: forked.epoch.number(), proofs, restart: restarts.then(|| succession(&[2; 7])) }
}

fn signed(forked: &Fixture, verdict: Verdict, signers: &[u32]) -> Ruling {
    let bytes = Verdict::signed_bytes(&verdict.digest(), &forked.epoch);
    let sign = |signer: &u32| (MemberIndex(*signer), forked.keys[*signer as usize].sign(&bytes));
    Ruling { verdict, signatures: signers.iter().map(sign).collect() }
}

fn restart(forked: &Fixture) -> Ruling {
    signed(forked, verdict(forked, true), &INNOCENT)
}

fn place(client: &LightClient) -> (EpochId, Sequence, Head) {
    (client.epoch().id(), client.sequence(), client.head())
}

#[track_caller]
fn assert_refused(client: &mut LightClient, ruling: &Ruling, error: impl Into<ExtendError>) {
    let before = place(client);
    assert_eq!(client.recover(ruling), Err(error.into()));
    assert_eq!(place(client), before);
}

#[test]
fn a_restart_takes_the_client_back_to_where_the_forked_epoch_opened() {
    for closed in [false, true] {
        let (mut client, forked) = in_epoch_two();
        let (log, next) = (trunk(8), succession(&[1]));
        let last = if closed { forked.closing(8, &log, &next) } else { forked.at(8, &log) };
        let proof = log.prove_consistency(3).unwrap();
        client.update(&forked.finalize(&last), &proof, closed.then_some(&next)).unwrap();
        let abandoned = Fixture::of(client.epoch().clone());

        assert_eq!(client.recover(&restart(&forked)), Ok(RulingOutcome::Restarted));
        assert_eq!((client.sequence(), client.head()), (Sequence(3), trunk(3).head()));
        assert_eq!(client.epoch().number(), Epoch(4));
        assert_eq!(client.epoch().members(), &succession(&[2; 7]).members);
        assert!(client.epoch_at(Epoch(3)).is_none() && client.ep_prefix(Epoch(2)).is_none());
        let undone = log.prove_inclusion(Position(5)).unwrap();
        assert!(client.verify_final(&log.ids()[5], &undone).is_err());
        assert!(client.update(&abandoned.finalize(&abandoned.at(9, &log)), &proof, None).is_err());
        close(&mut client, 4, &next);
        assert_eq!(client.epoch().number(), Epoch(5));
    }
}

#[test]
fn a_dismissal_leaves_the_client_where_it_is() {
    let (mut client, forked) = in_epoch_two();
    close(&mut client, 8, &succession(&[1]));
    let before = place(&client);
    assert_eq!(
        client.recover(&signed(&forked, verdict(&forked, false), &INNOCENT)),
        Ok(RulingOutcome::Dismissed)
    );
    assert_eq!(place(&client), before);
    close(&mut client, 9, &succession(&[1]));
}

#[test]
fn a_ruling_needs_more_than_half_of_those_who_are_not_guilty() {
    let (mut client, forked) = in_epoch_two();
    for restarts in [false, true] {
        for signers in [&[][..], &[0, 1], &[0, 1, 2, 3, 4], &[0, 1, 1], &[0, 0, 1, 5]] {
            let ruling = signed(&forked, verdict(&forked, restarts), signers);
            assert_refused(&mut client, &ruling, RulingError::NoMajority);
        }
    }
    assert_eq!(
        client.recover(&signed(&forked, verdict(&forked, true), &[0, 1, 5])),
        Ok(RulingOutcome::Restarted)
    );
}

#[test]
fn the_majority_is_by_weight() {
    let forked = Fixture::new(0, &[1, 1, 3, 20]).confirming();
    let proofs = vec![forked.fork([&[3], &[3]], forked.rivals())];
    let verdict = Verdict { epoch: Epoch(1), proofs, restart: None };
    let verify = |signers| signed(&forked, verdict.clone(), signers).verify(&forked.epoch);
    assert_eq!([verify(&[0, 1, 3]), verify(&[2])], [Err(RulingError::NoMajority), Ok(())]);
}

#[test]
fn signatures_on_one_verdict_do_not_certify_another() {
    let (mut client, forked) = in_epoch_two();
    for other in [None, Some(succession(&[1]))] {
        let mut ruling = restart(&forked);
        ruling.verdict.restart = other;
        assert_refused(&mut client, &ruling, RulingError::BadSignature);
    }
    let mut ruling = restart(&forked);
    ruling.verdict.proofs.push(forked.fork([&[1, 2, 3, 4, 5], &[1, 2, 3, 4, 6]], forked.rivals()));
    assert_refused(&mut client, &ruling, RulingError::BadSignature);
}

#[test]
fn a_ruling_on_another_epoch_says_so() {
    let (_, forked) = in_epoch_two();
    let ruling = signed(&forked, Verdict { epoch: Epoch(3), ..verdict(&forked, true) }, &INNOCENT);
    let error = RulingError::WrongEpoch { expected: Epoch(2), found: Epoch(3) };
    assert_eq!(ruling.verify(&forked.epoch), Err(error));
}

#[test]
fn a_ruling_with_missing_padded_or_false_proofs_is_refused_whoever_signs() {
    let (mut client, forked) = in_epoch_two();
    let quorums: [&[u32]; 2] = [&[0, 1, 2, 3, 4], &[2, 3, 4, 5, 6]];
    let good = forked.fork(quorums, forked.rivals());
    let consistent = [forked.at(4, &trunk(4)), forked.at(5, &trunk(5))];
    let framing = forked.fork([&[1, 2, 3, 4, 5], &[1, 2, 3, 4, 6]], consistent);
    let members = forked.epoch.members().clone();
    let other = Fixture::of(forked.epoch.sibling(Epoch(2), EpochId(Default::default()), members));
    let unsigned = EvidenceError::Unsigned(CertificateError::BadSignature);
    for (proofs, error) in [
        (vec![], RulingError::Proofs),
        (vec![good.clone(), good.clone()], RulingError::Proofs),
        (vec![framing.clone()], EvidenceError::NoConflict.into()),
        (vec![good, framing], EvidenceError::NoConflict.into()),
        (vec![other.fork(quorums, other.rivals())], unsigned.into()),
    ] {
        let verdict = Verdict { proofs, ..verdict(&forked, true) };
        assert_refused(&mut client, &signed(&forked, verdict, &[0, 1, 2, 3, 4, 5, 6]), error);
    }
}

#[test]
fn a_restart_cannot_be_repeated_to_undo_what_came_after_it() {
    let (mut client, forked) = in_epoch_two();
    assert_eq!(client.recover(&restart(&forked)), Ok(RulingOutcome::Restarted));
    for len in [5, 6] {
        assert_refused(&mut client, &restart(&forked), ExtendError::OtherEpoch(Epoch(2)));
        close(&mut client, len, &succession(&[1]));
    }
}

#[test]
fn a_ruling_is_too_old_once_the_next_epoch_has_closed() {
    let (mut client, forked) = in_epoch_two();
    close(&mut client, 5, &succession(&[1]));
    assert_eq!(client.clone().recover(&restart(&forked)), Ok(RulingOutcome::Restarted));
    close(&mut client, 6, &succession(&[1]));
    assert_refused(&mut client, &restart(&forked), ExtendError::OtherEpoch(Epoch(2)));
}

#[test]
fn a_chain_that_does_not_confirm_takes_no_ruling() {
    let forked = Fixture::new(0, &[1; 7]);
    let mut client = LightClient::new(forked.epoch.clone());
    assert_refused(&mut client, &restart(&forked), RulingError::NoRecoveries);
}

#[test]
fn no_certificate_of_an_undone_epoch_proves_an_entry() {
    let (mut client, forked) = in_epoch_two();
    let (log, first) = (trunk(3), Fixture::of(client.epoch_at(Epoch(1)).unwrap().clone()));
    let proof = log.prove_inclusion(Position(2)).unwrap();
    let verify = |client: &LightClient, by: &Fixture| {
        client.verify_certified(&log.ids()[2], &proof, &by.finalize(&by.at(3, &log)))
    };
    assert_eq!(verify(&client, &forked), Ok(()));
    assert_eq!(client.follow(&Transition::Recovery(restart(&forked))), Ok(()));
    assert_eq!(verify(&client, &forked), Err(ExtendError::OtherEpoch(Epoch(2))));
    assert_eq!(verify(&client, &first), Ok(()));
}

#[test]
fn the_fork_still_convicts_after_a_restart() {
    let (mut client, forked) = in_epoch_two();
    let ruling = restart(&forked);
    assert_eq!(client.recover(&ruling), Ok(RulingOutcome::Restarted));
    let evidence = Evidence::Fork(Box::new(ruling.verdict.proofs[0].clone()));
    let (conflict, epoch) = client.verify_evidence(&evidence).unwrap();
    assert_eq!((conflict, epoch.id()), (Conflict::TwoRoots, forked.epoch.id()));
}

/// Extends `log` along one side of a fork, up to `len` entries.
fn grow(log: &mut CertifiedLog, side: u64, len: u64, closes: bool) {
    let (fixture, next) = (Fixture::of(log.epoch().clone()), succession(&[1; 7]));
    let tree = branch(side, 3, len);
    let last = if closes { fixture.closing(len, &tree, &next) } else { fixture.at(len, &tree) };
    let ids = tree.ids()[log.head().len as usize..].iter().copied();
    log.extend(ids, &fixture.finalize(&last), closes.then_some(&next)).unwrap();
}

#[test]
fn a_certified_log_goes_on_from_the_entries_that_each_restart_keeps() {
    let mut log = CertifiedLog::new(Fixture::new(0, &[1; 4]).confirming().epoch);
    grow(&mut log, 0, 3, true);
    for (side, closes) in (1..).zip([false, true, true, false]) {
        let forked = Fixture::of(log.epoch().clone());
        grow(&mut log, side, 5, closes);
        let dismissal = signed(&forked, verdict(&forked, false), &INNOCENT);
        assert_eq!(log.recover(&dismissal), Ok(RulingOutcome::Dismissed));
        assert!(log.recover(&signed(&forked, verdict(&forked, true), &[0])).is_err());
        grow(&mut log, side, 7, false);
        assert_eq!(log.recover(&restart(&forked)), Ok(RulingOutcome::Restarted));
        assert_eq!(log.head(), trunk(3).head());
    }
    grow(&mut log, 9, 4, true);
    assert_eq!(log.head(), branch(9, 3, 4).head());
}
