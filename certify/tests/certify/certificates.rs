use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use certify::*;
use log_core::Digest;
use stake::{MemberIndex, Weight};

use crate::fixture::Fixture;

fn signers(certificate: &Certificate) -> Vec<u32> {
    certificate.signatures().map(|(member, _)| member.0).collect()
}

#[test]
fn a_certificate_takes_a_quorum_by_weight_and_keeps_the_fewest_signers() {
    let fixture = Fixture::new(0, &[1, 1, 1, 4, 5]);
    let checkpoint = fixture.checkpoint(1);
    let votes = fixture.votes(&checkpoint);
    assert_eq!(fixture.collect(&checkpoint, &votes[..4]), None);
    let certificate = fixture.collect(&checkpoint, &votes).unwrap();
    assert_eq!(signers(&certificate), [3, 4]);
    assert_eq!(certificate.verify(&fixture.epoch), Ok(()));

    let reweighted = Fixture::new(0, &[1, 1, 1, 3, 3]);
    let short = CertificateError::NoQuorum { signed: Weight(6), quorum: Weight(7) };
    assert_eq!(certificate.verify(&reweighted.epoch), Err(short));
}

#[test]
fn no_changed_certificate_verifies() {
    let fixture = Fixture::new(0, &[1; 4]);
    let bytes = postcard::to_allocvec(&fixture.certify(&fixture.checkpoint(1))).unwrap();
    for bit in 0..bytes.len() * 8 {
        let mut changed = bytes.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        if let Ok(certificate) = postcard::from_bytes::<Certificate>(&changed) {
            assert!(certificate.verify(&fixture.epoch).is_err(), "bit {bit}");
        }
    }
}

/// Remembers nothing, and counts the signatures that are checked.
#[derive(Default)]
struct Checks(AtomicUsize);

impl SignatureCache for Checks {
    fn recall(&self, _: &Digest) -> bool {
        self.0.fetch_add(1, Ordering::Relaxed);
        false
    }

    fn remember(&self, _: Digest) {}
}

#[test]
fn a_bad_signature_blocks_no_certificate_and_slows_only_one() {
    let (fixture, checks) = (Fixture::new(0, &[1; 10]), Arc::new(Checks::default()));
    let epoch = fixture.epoch.clone().with_signature_cache(Some(checks.clone()));
    let mut collector = Collector::new(Round::Vote, &epoch, Sequence(1));
    let checkpoints = [1, 2, 3].map(|sequence| fixture.checkpoint(sequence));
    for checkpoint in &checkpoints {
        let mut votes = fixture.votes(checkpoint);
        votes[0].signature = votes[1].signature;
        votes.into_iter().zip(0..).for_each(|(v, i)| collector.add(MemberIndex(i), v).unwrap());
    }
    let costs = checkpoints.map(|checkpoint| {
        let certificate = collector.certify(&checkpoint).unwrap();
        assert_eq!(signers(&certificate), [1, 2, 3, 4, 5, 6, 7]);
        assert_eq!(certificate.verify(&fixture.epoch), Ok(()));
        checks.0.swap(0, Ordering::Relaxed)
    });
    assert_eq!(costs, [7 + 1, 7, 7]);
    let vote = fixture.votes(&fixture.checkpoint(4))[0];
    assert_eq!(collector.add(MemberIndex(0), vote), Err(VoteError::Barred));
}

#[test]
fn votes_of_another_epoch_chain_or_purpose_do_not_count() {
    let fixture = Fixture::new(0, &[1; 4]);
    let checkpoint = fixture.checkpoint(1);
    let other_chain = Fixture::new(1, &[1; 4]).votes(&checkpoint);
    let other_epoch = fixture.votes(&Checkpoint { epoch: Epoch(2), ..checkpoint });
    let relabelled = other_epoch.iter().map(|vote| Vote { checkpoint, ..*vote }).collect();
    let prefix = fixture.epoch.signed_bytes(Purpose::Vote, &[]).len();
    let body = &checkpoint.signed_bytes(Round::Vote, &fixture.epoch)[prefix..];
    let inner = fixture.epoch.signed_bytes(Purpose::Inner, &[body]);
    let other_purpose =
        fixture.keys.iter().map(|key| Vote { checkpoint, signature: key.sign(&inner) });
    for votes in [other_chain, other_epoch, relabelled, other_purpose.collect()] {
        assert_eq!(fixture.collect(&checkpoint, &votes), None);
    }
}

#[test]
fn a_flood_of_votes_is_held_to_one_a_member_within_the_look_ahead() {
    let fixture = Fixture::new(0, &[1; 4]);
    let mut collector = Collector::new(Round::Vote, &fixture.epoch, Sequence(1));
    collector.advance(Sequence(5));
    let mut taken = 0;
    for sequence in (0..2000).chain([u64::MAX]) {
        let vote = Vote { checkpoint: fixture.checkpoint(sequence), signature: Signature([0; 64]) };
        for _ in 0..2 {
            taken += u64::from(collector.add(MemberIndex(0), vote).is_ok());
            assert!(collector.add(MemberIndex(4), vote).is_err());
        }
    }
    assert_eq!(taken, Collector::LOOK_AHEAD);
}

#[test]
fn many_certificates_get_the_verdicts_that_each_would_get_alone() {
    // With tables, without them, in buckets, and in several batches.
    for (stakes, length) in
        [(vec![1; 4], 5), (vec![1; 300], 1), (vec![3, 1, 9, 2, 5], 150), (vec![1; 100], 64)]
    {
        let fixture = Fixture::new(0, &stakes);
        let certify = |sequence| fixture.certify(&fixture.checkpoint(sequence));
        let chain: Vec<_> = (1..=length).map(certify).collect();
        assert_eq!(Certificate::verify_all(&chain, &fixture.epoch), Ok(()));

        let (middle, last) = (chain.len() / 2, chain.len() - 1);
        let foreign = Fixture::new(1, &stakes).certify(&fixture.checkpoint(1));
        let short = Fixture::new(0, &[1]).certify(&fixture.checkpoint(1));
        for bad in [[&foreign, &short], [&short, &foreign]] {
            let mut changed = chain.clone();
            for (place, bad) in [last, middle].into_iter().zip(bad) {
                changed[place] = bad.clone();
                let alone = bad.verify(&fixture.epoch).unwrap_err();
                assert_eq!(Certificate::verify_all(&changed, &fixture.epoch), Err((place, alone)));
            }
        }
    }
}

#[test]
fn advancing_forgets_earlier_votes_and_moves_the_look_ahead_only_forwards() {
    let fixture = Fixture::new(0, &[1]);
    let mut collector = Collector::new(Round::Vote, &fixture.epoch, Sequence(1));
    let vote = |sequence| fixture.votes(&fixture.checkpoint(sequence))[0];
    [1, 2].into_iter().for_each(|sequence| collector.add(MemberIndex(0), vote(sequence)).unwrap());
    collector.advance(Sequence(1).next());
    collector.advance(Sequence(1));
    let certified = [1, 2].map(|at| collector.certify(&fixture.checkpoint(at)).is_some());
    assert_eq!(certified, [false, true]);
    let end = 2 + Collector::LOOK_AHEAD;
    let added = [1, end - 1, end].map(|sequence| collector.add(MemberIndex(0), vote(sequence)));
    assert_eq!(added, [Err(VoteError::OutOfRange), Ok(()), Err(VoteError::OutOfRange)]);
}
