//! What a proof does, by when it is released and to whom.

use std::time::Duration;

use certify::{Epoch, Transition};
use epoch_compiler::wire::{Ending, Frame, MovedOn};
use epoch_compiler::{EpochLength, Warning};

use super::plot::*;
use crate::rig::*;

type Links = fn(usize, usize) -> Duration;

const UNEVEN: Links = |_, to| if matches!(to, 2 | 3) { SLOW } else { DELAY };
const AUDIENCES: [&[usize]; 5] = [&[0], &[3], &[1, 2], &[0, 1, 3], &CORRECT];

/// Each of the `audience` gets the proof this long `after` its own closing. Returns whether the chain went
/// back, and how far apart the closings were.
fn release_after(
    length: Duration,
    links: Links,
    audience: &[usize],
    after: Duration,
) -> (bool, Duration) {
    println!("released to {audience:?}, {after:?} after closing");
    let mut genesis = eaac(&STAKES);
    genesis.params.epoch_length = EpochLength::Exactly(length);
    let mut net = start(genesis, STAKES.len());
    net.delay = links;
    net.submit(1, "in the forked epoch");
    let epoch = close(&mut net);
    let (proof, closings) = (fork(&net, &epoch), CORRECT.map(|who| closed(&net, who, &epoch)));
    let skew = *closings.iter().max().unwrap() - *closings.iter().min().unwrap();
    assert!(skew <= DELTA_PRIME, "the links break the bound");

    let mut held = [Duration::MAX; CORRECT.len()];
    for who in audience {
        held[*who] = closings[*who] + after;
        release(&mut net, held[*who], &[*who], &proof);
    }
    for _hop in CORRECT {
        let from = |from: usize, to| held[from].saturating_add(links(from, to));
        held = CORRECT.map(|to| CORRECT.iter().fold(held[to], |at, who| at.min(from(*who, to))));
    }
    let by = |who: usize, deltas| held[who] <= closings[who] + DELTA_PRIME * deltas;
    let recovers = CORRECT.iter().filter(|who| by(**who, 2)).count() >= 3;

    assert_ending(&mut net, &CORRECT, if recovers { &[1] } else { &[] }, &GUILTY);
    let verdicts = assented(&net, &epoch).len();
    assert!(verdicts <= 1, "correct members signed different verdicts");
    assert!(verdicts == 0 || CORRECT.iter().any(|who| by(*who, 6)), "a verdict on a stale proof");
    for who in CORRECT {
        let warned = |warning| net[who].warnings.contains(&warning);
        assert_eq!(warned(Warning::Halted(epoch.number())), by(who, 4), "whether {who} halted");
        assert_eq!(warned(Warning::Dismissed(epoch.number())), by(who, 4) && !recovers);
        assert_eq!(net[who].epochs_of("in the forked epoch"), [if recovers { 3 } else { 1 }]);
    }
    (recovers, skew)
}

/// Returns the least skew of any run.
fn around_each_deadline(length: Duration, links: Links) -> Duration {
    let mut least = Duration::MAX;
    for deadline in [2, 4, 6].map(|deltas| DELTA_PRIME * deltas) {
        for after in [deadline - MOMENT, deadline + MOMENT] {
            for audience in AUDIENCES {
                let (recovered, skew) = release_after(length, links, audience, after);
                if after < DELTA_PRIME * 2 && audience.len() >= 3 {
                    assert!(recovered, "a majority held it in time");
                } else if after > DELTA_PRIME * 3 {
                    assert!(!recovered, "nobody held it in time");
                }
                least = least.min(skew);
            }
        }
    }
    least
}

#[test]
fn all_end_alike_around_each_deadline_on_fast_links() {
    around_each_deadline(EPOCH, |_, _| DELAY);
}

#[test]
fn all_end_alike_around_each_deadline_on_the_slowest_links() {
    around_each_deadline(EPOCH, |_, _| SLOW);
}

#[test]
fn all_end_alike_around_each_deadline_when_some_closed_the_epoch_later() {
    let skew = around_each_deadline(EPOCH, UNEVEN);
    assert!(skew > DELTA_PRIME * 3 / 4, "the closings were only {skew:?} apart");
}

#[test]
fn all_end_alike_around_each_deadline_when_epochs_are_as_short_as_allowed() {
    around_each_deadline(DELTA_PRIME * 4 + MOMENT, UNEVEN);
}

#[test]
fn a_proof_that_one_member_holds_early_is_timely_for_all() {
    assert!(release_after(EPOCH, |_, _| SLOW, &[2], DELTA_PRIME).0);
}

#[test]
fn a_fork_of_the_open_epoch_is_recovered_however_late_in_it() {
    let (mut net, _) = after_first_epoch();
    net.run_for(DELTA_PRIME * 8);
    let (now, proof) = (net.now, fork(&net, &current(&net)));
    release(&mut net, now, &[3], &proof);
    assert_ending(&mut net, &CORRECT, &[2], &GUILTY);
}

#[test]
fn a_process_that_a_late_proof_has_halted_enters_the_next_epoch_within_delta_prime() {
    // The lengths cover every phase of its slowest repeats.
    for length in (0..8).map(|step| EPOCH + DELTA * 2 * step) {
        let mut genesis = eaac(&STAKES);
        genesis.params.epoch_length = EpochLength::Exactly(length);
        let mut net = start(genesis, STAKES.len());
        let first = close(&mut net);
        let (second, proof) = (current(&net), fork(&net, &first));
        let late = closed(&net, 3, &first) + DELTA_PRIME * 4 - MOMENT;
        release(&mut net, late, &[3], &proof);
        net.run_to_epoch(3);
        let halted =
            CORRECT.map(|who| net[who].warnings.contains(&Warning::Halted(first.number())));
        assert_eq!(halted, [false, false, false, true]);
        let skew = closed(&net, 3, &second) - closed(&net, 0, &second);
        assert!(skew <= DELTA_PRIME / 2, "{skew:?} late after an epoch of {length:?}");
    }
}

#[test]
fn a_delta_prime_that_one_lost_packet_can_break_gets_a_warning() {
    let least = DELTA * 20;
    for delta_prime in [DELTA, least - MOMENT, least] {
        let mut genesis = eaac(&[1]);
        genesis.params.eaac = Some(delta_prime);
        let mut net = Network::new(genesis, 1);
        net.run_to_epoch(3);
        let expected =
            (delta_prime < least).then_some(Warning::ShortDeltaPrime { delta_prime, least });
        assert_eq!(net[0].warnings, expected.as_slice());
    }
}

#[test]
fn members_who_alone_are_shown_that_the_chain_has_moved_on_still_help_the_others_to_a_ruling() {
    // Another run of the same chain supplies the closing of epoch 2, which in this one only the faulty hold.
    let (mut ahead, epoch) = after_first_epoch();
    close(&mut ahead);
    let closing = |number| match crate::archive::archive(&ahead[0]).transition(Epoch(number)) {
        Ok(Some(Transition::Closing { certificate, succession })) => (certificate, succession),
        other => panic!("{other:?}"),
    };
    let ((first, succession), (second, _)) = (closing(1), closing(2));
    let moved_on = MovedOn { closing: first, succession, ending: Ending::Closed(Box::new(second)) };

    let (mut net, _) = after_first_epoch();
    FAULTY.iter().for_each(|who| net[*who].stop());
    let (late, proof) = (net.now + DELTA_PRIME * 3, fork(&net, &epoch));
    release(&mut net, late, &CORRECT, &proof);
    tell(&mut net, late + DELTA, &[0, 1, 2], Frame::MovedOn(Box::new(moved_on)));
    net.run_for(DELTA_PRIME * 4);
    assert_eq!(CORRECT.map(|who| net[who].validator().is_halted()), [false, false, false, true]);
    net.run_until(|net| !net[3].validator().is_halted());
}
