//! Votes and certificates that are offered for something that they were not made for.

use certify::{Certificate, Checkpoint, EpochCommittee, Purpose, Round, Vote};
use epoch_compiler::{Segment, wire::Frame};

use crate::rig::*;

/// In epoch 2, holds back the votes of 2 and 3 and gives 0 what `substitute` makes for each of them.
/// Returns the network and whether 0 took the checkpoint as certified.
fn substitute_votes(substitute: impl Fn(&Network, usize, Checkpoint) -> Vote) -> (Network, bool) {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    net.run_to_epoch(2);
    net.rule(|sent| match sent.frame {
        Frame::Segment(_) => Fate::Drop,
        Frame::Vote(_) if sent.from >= 2 => Fate::Hold,
        _ => Fate::Pass,
    });
    net.submit(0, "contested");
    net.run_until(|net| net[2].count("contested") == 1);
    let checkpoint = *net[2].log().last().unwrap().certificate.checkpoint();
    for voter in [2, 3] {
        net.inject(voter, 0, &[Frame::Vote(substitute(&net, voter, checkpoint))]);
    }
    net.run_for(10 * DELTA);
    let certified = net[0].count("contested") == 1;
    (net, certified)
}

#[track_caller]
fn assert_ignored(substitute: impl Fn(&Network, usize, Checkpoint) -> Vote) {
    let (mut net, certified) = substitute_votes(substitute);
    assert!(!certified);
    net.heal();
    net.run_to_epoch(3);
    assert!(net.up().all(|process| process.count("contested") == 1 && process.warnings.is_empty()));
}

fn current(net: &Network) -> &EpochCommittee {
    net[0].validator().epoch()
}

#[test]
fn votes_signed_for_this_epoch_chain_and_purpose_certify() {
    let (_, certified) = substitute_votes(|net, voter, checkpoint| {
        checkpoint.sign(Round::Vote, current(net), &signing_key(voter))
    });
    assert!(certified);
}

#[test]
fn replayed_votes_of_the_last_epoch_are_ignored_and_not_held_against_the_voter() {
    let (mut net, certified) = substitute_votes(|net, voter, _| {
        let old = net.sent.iter().find(|sent| sent.from == voter && sent.is_closing_vote());
        let Frame::Vote(vote) = old.unwrap().frame else { unreachable!() };
        vote
    });
    assert!(!certified);
    net.release();
    net.run_for(DELAY);
    assert_eq!(net[0].count("contested"), 1);
    assert_eq!(net[0].warnings, []);
}

#[test]
fn votes_signed_under_the_last_epochs_id_are_ignored() {
    assert_ignored(|net, voter, checkpoint| {
        checkpoint.sign(Round::Vote, &net.genesis.first_epoch().unwrap(), &signing_key(voter))
    });
}

#[test]
fn votes_of_another_chain_are_ignored() {
    let mut other = Network::new(another_chain(&genesis(&[1; 4])), 4);
    other.run_to_epoch(2);
    assert_ignored(|_, voter, checkpoint| {
        checkpoint.sign(Round::Vote, current(&other), &signing_key(voter))
    });
}

#[test]
fn signatures_for_another_purpose_are_no_votes() {
    for purpose in [Purpose::Finish, Purpose::Inner] {
        assert_ignored(|net, voter, checkpoint| {
            let epoch = current(net);
            let prefix = epoch.signed_bytes(Purpose::Vote, &[]).len();
            let bytes = epoch
                .signed_bytes(purpose, &[&checkpoint.signed_bytes(Round::Vote, epoch)[prefix..]]);
            Vote { checkpoint, signature: signing_key(voter).sign(&bytes) }
        });
    }
}

/// The signatures of `certificate` under another checkpoint.
fn relabel(certificate: &Certificate, checkpoint: Checkpoint) -> Certificate {
    let bytes = postcard::to_stdvec(certificate).unwrap();
    let (_, signatures) = postcard::take_from_bytes::<Checkpoint>(&bytes).unwrap();
    let bytes = [&postcard::to_stdvec(&checkpoint).unwrap(), signatures].concat();
    postcard::from_bytes(&bytes).unwrap()
}

#[test]
fn a_mid_epoch_certificate_is_refused_as_the_closing() {
    let mut net = Network::new(genesis(&[1; 4]), 5);
    net.isolated = vec![4];
    net.run_to_epoch(2);
    let log = net[0].log();
    let [earlier @ .., middle, closing] = &log[..] else { panic!("the log is too short") };
    let (mid, last) = (*middle.certificate.checkpoint(), *closing.certificate.checkpoint());
    assert!(last.completed() && !mid.completed());
    let mut offer = |certificate: &Certificate, entries: &Segment| {
        let segment =
            Segment { certificate: certificate.clone(), batches: entries.batches.clone() };
        net.inject(3, 4, &[Frame::Segment(segment)]);
        net.run_for(DELTA);
        (net[4].epoch(), net[4].validator().sequence())
    };
    earlier.iter().for_each(|segment| _ = offer(&segment.certificate, segment));

    let marked = relabel(&middle.certificate, Checkpoint { closing: last.closing, ..mid });
    assert_eq!(offer(&marked, middle).1.next(), mid.sequence);
    assert_eq!(offer(&middle.certificate, closing).1.next(), mid.sequence);
    assert_eq!(offer(&middle.certificate, middle), (1, mid.sequence));
    assert_eq!(offer(&relabel(&middle.certificate, last), closing), (1, mid.sequence));
    assert_eq!(offer(&closing.certificate, closing), (2, last.sequence));
}
