use super::*;
use crate::fixture::{Fixture, checkpoint, id, identity};
use crate::net::Net;

/// The certifier of member 0.
fn started() -> (Fixture, Net, Certifier) {
    let mut fixture = Fixture::default();
    let chain = fixture.chain(None);
    let net = fixture.net(&chain);
    let certifier = Certifier::new(&chain.epoch, vec![(MemberIndex(0), identity(0))], Sequence(0));
    (fixture, net, certifier)
}

fn hear(certifier: &mut Certifier, who: usize, checkpoint: Checkpoint) -> Option<Box<Guilt>> {
    let vote = checkpoint.sign(Round::Vote, &certifier.epoch, &identity(who).signing_key);
    certifier.receive(Round::Vote, &id(who), vote)
}

fn voted_to(fixture: &Fixture) -> Vec<usize> {
    fixture.receivers(|frame| matches!(frame, Frame::Vote(_)))
}

#[test]
fn its_own_vote_and_two_more_members_make_a_certificate_and_a_guests_does_not_count() {
    let (mut fixture, net, mut certifier) = started();
    let draft = checkpoint(1, 1);
    fixture.step(|io| certifier.vote(draft, &net.peers, io));
    let certified = [1, 9, 2].map(|who| {
        hear(&mut certifier, who, draft);
        certifier.certify(Round::Vote, &draft).map(|it| it.verify(&certifier.epoch))
    });
    assert_eq!(certified, [None, None, Some(Ok(()))]);
}

#[test]
fn a_vote_is_repeated_until_its_checkpoint_is_final() {
    let (mut fixture, net, mut certifier) = started();
    fixture.step(|io| certifier.vote(checkpoint(1, 1), &net.peers, io));
    assert_eq!(voted_to(&fixture), [1, 2, 3]);
    fixture.step_after(4, |io| certifier.tick(&net.peers, io));
    assert_eq!(voted_to(&fixture), [1, 2, 3]);
    fixture.step(|io| certifier.advance(Sequence(1), &net.peers, io));
    fixture.step_after(100, |io| certifier.tick(&net.peers, io));
    assert_eq!(voted_to(&fixture), []);
}

#[test]
fn two_votes_for_one_sequence_are_a_proof_of_guilt() {
    let (_, _, mut certifier) = started();
    assert_eq!(hear(&mut certifier, 3, checkpoint(1, 1)), None);
    let guilt = hear(&mut certifier, 3, checkpoint(1, 2)).unwrap();
    assert!(guilt.signer == MemberIndex(3) && guilt.verify(&certifier.epoch).is_ok());
}

#[test]
fn it_votes_in_order_and_only_so_far_past_the_log() {
    let (mut fixture, net, mut certifier) = started();
    let drafts: Vec<_> = (1..=200).map(|sequence| checkpoint(sequence, 1)).collect();
    let mut voted = Vec::new();
    while let Some(draft) = certifier.unsigned(Round::Vote, drafts.iter()) {
        fixture.step(|io| certifier.vote(draft, &net.peers, io));
        voted.push(draft);
    }
    assert_eq!(voted, drafts[..VOTES_AHEAD]);
}

#[test]
#[should_panic = "each sequence is signed once"]
fn it_would_rather_stop_than_sign_a_sequence_again() {
    let (mut fixture, net, mut certifier) = started();
    for root in [1, 2] {
        fixture.step(|io| certifier.vote(checkpoint(1, root), &net.peers, io));
    }
}
