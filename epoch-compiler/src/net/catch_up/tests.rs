use certify::Round;

use super::*;
use crate::chain::Chain;
use crate::fixture::{Fixture, certificate, checkpoint, id, link};
use crate::ledger::Ledger;
use crate::net::{Net, budget::Work};
use crate::wire::Header;

/// A process with an empty log, to which each of these peers has claimed to be at checkpoint 500 for a whole tick.
fn behind(peers: &[usize]) -> (Fixture, Chain<Ledger>, Net) {
    let mut fixture = Fixture::default();
    let chain = fixture.chain(None);
    let mut net = fixture.net(&chain);
    fixture.step(|io| {
        let ahead = Header { sequence: Sequence(500), ..chain.header() };
        peers.iter().for_each(|who| net.hear(id(*who), ahead, io));
        net.peers.tick(chain.header(), false, io);
    });
    (fixture, chain, net)
}

fn asked(fixture: &Fixture) -> Vec<usize> {
    fixture.receivers(|frame| matches!(frame, Frame::Request(_)))
}

fn segment(sequence: u64, chain: &Chain<Ledger>) -> Segment {
    let certificate = certificate(Round::Vote, checkpoint(sequence, 0), [0, 1, 2], &chain.epoch);
    Segment { certificate, batches: Vec::new() }
}

#[test]
fn each_request_that_times_out_goes_to_twice_as_many_peers_and_members_come_first() {
    let (mut fixture, _, mut net) = behind(&[1, 2, 3, 8, 9]);
    let rounds = [0, 3, 1, 4].map(|deltas| {
        fixture.step_after(deltas, |io| net.catch_up.tick(Sequence(0), &net.peers, io));
        asked(&fixture)
    });
    assert_eq!(rounds, [vec![1], vec![], vec![2, 3], vec![1, 2, 3, 8]]);
}

#[test]
fn a_peer_that_gave_a_full_answer_is_asked_for_more_at_once() {
    for (reached, expected) in [(MAX_SEGMENTS_PER_ANSWER, &[1][..]), (1, &[])] {
        let (mut fixture, _, mut net) = behind(&[1, 2]);
        fixture.step(|io| net.catch_up.tick(Sequence(0), &net.peers, io));
        net.catch_up.credit(id(1), 100);
        fixture.step(|io| net.catch_up.end_step(Sequence(reached), &net.peers, io));
        assert_eq!(asked(&fixture), expected);
    }
}

#[test]
fn segments_that_overtake_are_buffered_only_if_they_come_from_the_peer_that_is_followed() {
    let (mut fixture, chain, mut net) = behind(&[]);
    let runs = fixture.step(|io| {
        net.catch_up.follow(Some(id(1)), &net.peers, io);
        let (mut last, mut runs) = (Sequence(0), Vec::new());
        for (from, sequences) in [(1, &[3][..]), (2, &[4]), (1, &[1, 2])] {
            let segments = sequences.iter().map(|sequence| segment(*sequence, &chain)).collect();
            let mut download = net.download(link(from), segments, io);
            while let Some(run) = net.next_run(&mut download, last, &chain.epoch, io) {
                runs.push(run.certified().iter().map(|it| it.sequence().0).collect::<Vec<_>>());
                last = last.plus(run.certified().len() as u64);
            }
        }
        runs
    });
    assert_eq!(runs, [vec![1, 2], vec![3]]);
    assert_eq!(fixture.receivers(|frame| *frame == Frame::Unfollow), [2]);
}

#[test]
fn a_run_ends_at_its_first_bad_certificate_and_its_sender_pays_for_the_rest() {
    let (mut fixture, chain, mut net) = behind(&[1]);
    let mut segments: Vec<_> = (1..=100).map(|sequence| segment(sequence, &chain)).collect();
    segments[1].certificate =
        certificate(Round::Confirm, checkpoint(2, 0), [0, 1, 2], &chain.epoch);
    fixture.step(|io| {
        let mut download = net.download(link(1), segments, io);
        let run = net.next_run(&mut download, Sequence(0), &chain.epoch, io).unwrap();
        assert_eq!(run.certified().len(), 1);
        assert_eq!(net.finish_run(run, 1, io), Some(id(1)));
        let allowed =
            [1, 2].map(|who| net.peers.admit(&id(who), Work::Segments, 0, io.clock).is_some());
        assert_eq!(allowed, [false, true]);
    });
}
