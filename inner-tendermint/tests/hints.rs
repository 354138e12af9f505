//! Not waiting for a leader that the host calls silent.

use inner_tendermint::message::{Body, Message, Phase};
use inner_tendermint::{Config, Tendermint};
use quit_enhance::PermissionedId;
use quit_enhance::testing::{Cluster, DELAY, DELTA, Fate, batch, sign};

/// Equal ids, and the order in which they lead.
fn equal<const N: usize>() -> (Cluster<Tendermint>, [PermissionedId; N]) {
    let cluster = Cluster::new(Config::default(), &[1; N]);
    let leaders = std::array::from_fn(|turn| cluster.roster().leader(turn as u64));
    (cluster, leaders)
}

fn nil(from: PermissionedId, phase: Phase) -> Message {
    let body = Body::Vote(phase, None, sign(from, &phase.topic(1, 0).statement(None)));
    Message::Round { height: 1, round: 0, body }
}

fn latest_round(cluster: &mut Cluster<Tendermint>) -> Option<u64> {
    let round = |(_, message)| match message {
        Message::Round { round, .. } => Some(round),
        _ => None,
    };
    cluster.sent().into_iter().filter_map(round).max()
}

#[test]
fn each_silent_leader_costs_two_delays_and_no_timeout() {
    let (mut cluster, ids) = equal::<7>();
    let (silent, up) = ids.split_at(2);
    for id in silent {
        cluster.quit(*id);
        up.iter().for_each(|at| cluster.hint(*at, *id, true));
    }
    cluster.run(10 * DELTA);
    assert_eq!(latest_round(&mut cluster), None, "an idle chain stays quiet");
    for number in 1..=14 {
        cluster.feed(&batch(number));
        cluster.run((3 + 2 * 2) * DELAY);
        assert!(up.iter().all(|id| cluster.decisions(*id).len() as u64 == number));
    }
}

#[test]
fn without_a_hint_a_round_of_nil_votes_lasts_as_long_as_in_the_first_release() {
    let (mut cluster, [leader, other, ..]) = equal::<4>();
    cluster.quit(leader);
    cluster.feed(&batch(1));
    cluster.run(9 * DELTA);
    assert!(cluster.decisions(other).is_empty());
    cluster.run(10 * DELAY);
    assert_eq!(cluster.decisions(other).len(), 1);
}

#[test]
fn a_round_in_which_an_id_may_have_locked_is_not_cut_short() {
    let (mut cluster, [leader, next, third, last]) = equal::<4>();
    cluster.set_rule(|_, _, _| Fate::Drop);
    cluster.hint(next, leader, true);
    cluster.feed_one(next, &batch(1));
    // A quorum precommits nil, but only this id is known to have prevoted so.
    [leader, third, last]
        .into_iter()
        .for_each(|id| cluster.inject(id, next, nil(id, Phase::Precommit)));
    cluster.run(5 * DELTA);
    assert_eq!(latest_round(&mut cluster), Some(0));
}

#[test]
fn an_id_that_leaves_a_round_early_waits_for_a_leader_that_does_not() {
    let (mut cluster, [faulty, late, early, other]) = equal::<4>();
    cluster.quit(faulty);
    // The next leader has no hint, as if it ran the first release.
    [early, other].into_iter().for_each(|at| cluster.hint(at, faulty, true));
    cluster.feed(&batch(1));
    cluster.run(9 * DELTA + 10 * DELAY);
    assert!([late, early, other].iter().all(|id| cluster.decisions(*id).len() == 1));
    assert_eq!(latest_round(&mut cluster), Some(1));
}

#[test]
fn a_false_hint_ends_with_the_leaders_next_message() {
    let (mut cluster, [first, second, third, fourth]) = equal::<4>();
    [first, third, fourth].into_iter().for_each(|at| cluster.hint(at, second, true));
    for number in 1..=2 {
        cluster.feed(&batch(number));
        cluster.run(5 * DELAY);
    }
    assert_eq!((cluster.decisions(first).len(), latest_round(&mut cluster)), (2, Some(0)));
}
