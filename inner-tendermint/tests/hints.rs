//! Not waiting for a leader that the host calls silent.

use inner_tendermint::message::{Body, Message, Phase};
use inner_tendermint::{Config, Tendermint};
use quit_enhance::testing::{Cluster, DELAY, DELTA, Fate, batch, sign};
use quit_enhance::{Hasher, PermissionedId};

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

/// A source of numbers that follow from a seed.
struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: u64) -> u64 {
        self.0 += 1 << 32;
        u64::from(Hasher::new("dice").number(self.0).finish().0[0]) % limit
    }
}

/// A link between correct ids delivers at least once in this many steps, which together take less than the bound on delays.
const STEPS_PER_DELTA: u32 = 6;

/// Runs one height after GST, with the first two leaders or the first and third faulty. Each link between correct ids is
/// either fast or as slow as it may be, the faulty are heard only at times, and hints about them flap. Returns the latest
/// round in which a correct id spoke, and the first round that has a correct leader.
fn run_with_flapping_hints(seed: u64) -> (u64, u64) {
    let (mut cluster, ids) = equal::<7>();
    let mut dice = Dice(seed);
    let (faulty, first_correct) =
        if dice.below(2) == 0 { ([ids[0], ids[1]], 2) } else { ([ids[0], ids[2]], 1) };
    let correct: Vec<_> = ids.into_iter().filter(|id| !faulty.contains(id)).collect();
    // The others get no hints, as if they ran the first release.
    let hinted: Vec<_> = correct.iter().copied().filter(|_| dice.below(3) > 0).collect();
    let (proposes, mut latest) = (dice.below(2) == 0, 0);
    cluster.feed(&batch(1));
    for step in 1..=60 * STEPS_PER_DELTA {
        for (at, about) in hinted.iter().flat_map(|at| faulty.map(|about| (*at, about))) {
            cluster.hint(at, about, dice.below(4) > 0);
        }
        let fates: [[u64; 7]; 7] = std::array::from_fn(|_| std::array::from_fn(|_| dice.below(8)));
        cluster.set_rule(move |from, to, message| {
            let is_proposal = matches!(message, Message::Round { body: Body::Propose(_), .. });
            match fates[from.index()][to.index()] {
                _ if faulty.contains(&from) && is_proposal && !proposes => Fate::Drop,
                0 | 1 => Fate::Deliver,
                2 if faulty.contains(&from) => Fate::Drop,
                _ if faulty.contains(&from) || step % STEPS_PER_DELTA > 0 => Fate::Hold,
                _ => Fate::Deliver,
            }
        });
        // The faulty also vote nil in any round, to single ids.
        let (from, to) = (faulty[dice.below(2) as usize], ids[dice.below(7) as usize]);
        let phase = [Phase::Prevote, Phase::Precommit][dice.below(2) as usize];
        let round = latest + dice.below(2);
        let body = Body::Vote(phase, None, sign(from, &phase.topic(1, round).statement(None)));
        cluster.inject(from, to, Message::Round { height: 1, round, body });
        cluster.run(DELTA / (STEPS_PER_DELTA + 1));
        for (from, message) in cluster.sent() {
            if let Message::Round { round, .. } = message
                && correct.contains(&from)
            {
                latest = latest.max(round);
            }
        }
        if correct.iter().all(|id| cluster.decisions(*id) == [[batch(1)]]) {
            return (latest, first_correct);
        }
    }
    panic!("seed {seed} did not decide");
}

#[test]
fn hints_that_flap_and_differ_never_spoil_the_round_of_a_correct_leader() {
    for seed in 0..500 {
        let (latest, first_correct) = run_with_flapping_hints(seed);
        assert!(latest <= first_correct, "seed {seed} reached round {latest}");
    }
}
