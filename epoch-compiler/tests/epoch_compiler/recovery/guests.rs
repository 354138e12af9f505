//! Guests, who have no stake, crowd out or drown out the correct processes that a recovery needs. Members 0 and 1 are
//! faulty.

use std::time::Duration;

use certify::{Epoch, Fork, Ruling, Verdict};
use epoch_compiler::{Packet, wire::Frame};

use super::plot::*;
use super::twins::{Twins, is_kept_quiet};
use crate::rig::*;

const LONG_DELTA_PRIME: Duration = DELTA.saturating_mul(20);

/// Sixteen guests with no stake each send `to` eight empty rulings, which arrive before what is sent in the next moment.
fn spend_the_guests_budget(net: &mut Network, to: usize) {
    let verdict = Verdict { epoch: Epoch(net[to].epoch()), proofs: Vec::new(), restart: None };
    let frames = vec![Frame::Ruling(Box::new(Ruling { verdict, signatures: Vec::new() })); 8];
    for number in 0..16 {
        let bytes = net.header(0).with(&frames);
        net.schedule(net.now + DELAY + MOMENT, Packet { from: guest(number), to: id(to), bytes });
    }
}

fn follower_on_another_branch(flooded: bool) -> [bool; 2] {
    let mut twins = Twins::new(&endless(genesis(&[100, 100, 1])));
    twins.run_for(DELTA * 20);
    twins.linked = false;
    twins.spend_twice();
    twins.run_for(DELTA * 30);
    assert_eq!(twins.payments(), [[1000, 0], [0, 1000]]);
    for moment in 0..3000 {
        twins.linked = moment > 20;
        if flooded {
            spend_the_guests_budget(&mut twins.sides[0], 2);
        }
        twins.run_for(MOMENT);
    }
    twins.halted()
}

#[test]
fn guests_cannot_hide_a_fork_between_a_member_and_a_follower() {
    assert_eq!(follower_on_another_branch(false), [true; 2], "the control");
    assert_ne!(follower_on_another_branch(true), [false; 2]);
}

fn four_members(processes: Vec<epoch_compiler::Options>, from: &[usize], to: &[usize]) -> Network {
    let mut genesis = genesis(&[1; 4]);
    genesis.params.eaac = Some(LONG_DELTA_PRIME);
    let mut net = Network::of(genesis, processes);
    net.drop_frames(is_kept_quiet);
    net.finalize(0, restake(&net.genesis, from, to));
    net
}

/// The faulty keep their confirmations of the closing from those `left_behind`, who are sent no segment either.
fn close_without(net: &mut Network, left_behind: &'static [usize], closer: usize) {
    net.drop_frames(move |sent| {
        let closes = match &sent.frame {
            Frame::Confirm(vote) => vote.checkpoint.completed() && sent.from < 2,
            Frame::Segment(segment) => segment.certificate.checkpoint().completed(),
            _ => false,
        };
        is_kept_quiet(sent) || (closes && left_behind.contains(&sent.to))
    });
    net.run_until(|net| net[closer].epoch() == 2);
    assert!(left_behind.iter().all(|who| net[*who].epoch() == 1));
    net.drop_frames(is_kept_quiet);
}

/// Shows members 2 and 3 a proof this long from now, while guests use up their budget at 2 if it is `flooded`. Returns how
/// often each of the two has then recovered.
fn recover_in_a_flood(
    mut net: Network,
    proof: &Fork,
    after: Duration,
    flooded: bool,
) -> [usize; 2] {
    let at = net.now + after;
    [2, 3].into_iter().for_each(|who| net.inject_at(at, 1, who, &[notice(proof)]));
    for _ in 0..(LONG_DELTA_PRIME * 3).as_millis() {
        if flooded {
            spend_the_guests_budget(&mut net, 2);
        }
        net.run_for(MOMENT);
    }
    net.run_for(EPOCH * 8);
    [2, 3].map(|who| net[who].recoveries().len())
}

/// Process 3 has two identifiers, and its stake moves from one to the other. Returns how often 2 and 3 have recovered.
fn recovery_with_a_new_identifier(flooded: bool) -> [usize; 2] {
    let processes = vec![options(&[0]), options(&[1]), options(&[2]), options(&[3, 7])];
    let mut net = four_members(processes, &[3], &[7]);
    let proof = fork_by(&net, &current(&net), &[0, 1, 2], &[0, 1, 3]);
    close_without(&mut net, &[2], 3);
    recover_in_a_flood(net, &proof, MOMENT * 2, flooded)
}

#[test]
fn guests_cannot_mute_a_member_whose_process_has_another_seat_in_the_next_epoch() {
    assert_eq!(recovery_with_a_new_identifier(false), [1, 1], "the control");
    assert_eq!(recovery_with_a_new_identifier(true), [1, 1]);
}

/// Process 3 has two identifiers. It has left the committee, and after a crash speaks as the one that never sat.
fn recovery_with_an_idle_identifier(flooded: bool) -> [usize; 2] {
    let processes = vec![options(&[0]), options(&[1]), options(&[2]), options(&[7, 3])];
    let mut net = four_members(processes, &[3], &[]);
    let proof = fork_by(&net, &current(&net), &[0, 1, 2], &[0, 1, 3]);
    net.run_to_epoch(2);
    net.restart(3);
    recover_in_a_flood(net, &proof, DELTA * 3, flooded)
}

#[test]
fn guests_cannot_mute_a_former_member_whose_process_has_an_idle_identifier() {
    assert_eq!(recovery_with_an_idle_identifier(false), [1, 1], "the control");
    assert_eq!(recovery_with_an_idle_identifier(true), [1, 1]);
}

/// Members 2 and 3 leave, and 4 and 5 come. Returns how often each of them has recovered.
fn recovery_with_newcomers(crowded: bool) -> [usize; 4] {
    const GUESTS: u64 = 16;
    let mut processes: Vec<_> = (0..6).map(|who| options(&[who])).collect();
    processes.iter_mut().for_each(|options| options.limits.guests = GUESTS as usize);
    let mut net = four_members(processes, &[2, 3], &[4, 5]);
    let proof = fork_by(&net, &current(&net), &[0, 1, 2], &[0, 1, 3]);
    close_without(&mut net, &[2, 3], 0);
    // The faulty serve the closing to the newcomers.
    let closing = net[0].log().into_iter().map(Frame::Segment).collect::<Vec<_>>();
    [4, 5].into_iter().for_each(|who| net.inject(1, who, &closing));
    let (now, mut numbers) = (net.now, 0..);
    [2, 3].into_iter().for_each(|who| net.inject_at(now + MOMENT * 2, 1, who, &[notice(&proof)]));
    for _ in 0..(EPOCH + LONG_DELTA_PRIME).as_millis() {
        for number in numbers.by_ref().take(if crowded { GUESTS as usize + 2 } else { 0 }) {
            for to in [2, 3].map(id) {
                let bytes = net.header(0).with(&[]);
                net.schedule(net.now + MOMENT, Packet { from: guest(number), to, bytes });
            }
        }
        net.run_for(MOMENT);
    }
    net.run_for(EPOCH * 3);
    for who in 2..6 {
        println!("{who}: epoch {}, {:?}", net[who].epoch(), net[who].warnings);
    }
    [2, 3, 4, 5].map(|who| net[who].recoveries().len())
}

#[test]
fn guests_cannot_keep_a_proof_from_the_next_committee() {
    assert_eq!(recovery_with_newcomers(false), [1; 4], "the control");
    assert_eq!(recovery_with_newcomers(true), [1; 4]);
}
