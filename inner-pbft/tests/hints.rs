//! Not waiting for a primary that the host calls silent.

use inner_pbft::{Config, Pbft, message::Message};
use quit_enhance::testing::{Cluster, DELAY, DELTA, Fate, batch};
use quit_enhance::{Hasher, PermissionedId};

/// Equal replicas, in the order in which they are primary.
fn equal<const N: usize>() -> (Cluster<Pbft>, [PermissionedId; N]) {
    let cluster = Cluster::new(Config::default(), &[1; N]);
    let primaries = std::array::from_fn(|view| cluster.roster().leader(view as u64));
    (cluster, primaries)
}

#[test]
fn silent_primaries_are_passed_over_without_a_timeout_once_there_is_work() {
    let (mut cluster, ids) = equal::<7>();
    let (silent, up) = ids.split_at(2);
    for id in silent {
        cluster.quit(*id);
        up.iter().for_each(|at| cluster.hint(*at, *id, true));
    }
    cluster.run(100 * DELTA);
    assert!(cluster.sent().is_empty());
    cluster.feed(&batch(1));
    cluster.run(20 * DELAY);
    assert!(up.iter().all(|id| cluster.decisions(*id) == [[batch(1)]]));
}

#[test]
fn a_hint_ends_a_wait_that_has_begun() {
    let (mut cluster, [primary, backups @ ..]) = equal::<4>();
    cluster.quit(primary);
    cluster.feed(&batch(1));
    cluster.run(2 * DELTA);
    backups.into_iter().for_each(|at| cluster.hint(at, primary, true));
    cluster.run(20 * DELAY);
    assert!(backups.iter().all(|id| cluster.decisions(*id) == [[batch(1)]]));
}

#[test]
fn a_replica_that_is_alone_with_a_false_hint_deposes_nobody_and_still_executes() {
    let (mut cluster, ids @ [primary, _, misled, _]) = equal::<4>();
    cluster.hint(misled, primary, true);
    cluster.feed_one(misled, &batch(1));
    cluster.run(DELAY);
    for number in 1..=3 {
        cluster.feed(&batch(number));
        cluster.run(DELTA);
    }
    assert!(ids.iter().all(|id| cluster.decisions(*id).len() == 3));
    let leaves = |(from, message)| matches!(message, Message::Leave(_)).then_some(from);
    assert!(cluster.sent().into_iter().filter_map(leaves).eq([misled]));
}

/// After GST the first two primaries are faulty, and are heard only at times. Hints about them flap, and some replicas get
/// none, as if they ran the first release. Each link between correct replicas is either fast or as slow as it may be.
#[test]
fn hints_that_flap_and_differ_never_depose_a_correct_primary() {
    const STEPS_PER_DELTA: u32 = 4;
    for seed in 0..100 {
        let (mut cluster, ids @ [first, second, correct @ ..]) = equal::<7>();
        let mut rolls = 0;
        let mut below = |limit: u8| {
            rolls += 1;
            Hasher::new("dice").number(seed).number(rolls).finish().0[0] % limit
        };
        let hinted: Vec<_> = correct.into_iter().filter(|_| below(2) == 0).collect();
        for step in 0..120 * STEPS_PER_DELTA {
            if step % (10 * STEPS_PER_DELTA) == 0 && step < 30 * STEPS_PER_DELTA {
                cluster.feed(&batch(step.into()));
            }
            for (at, about) in hinted.iter().flat_map(|at| [(*at, first), (*at, second)]) {
                cluster.hint(at, about, below(4) == 0);
            }
            let fates = ids.map(|_| ids.map(|_| below(4)));
            cluster.set_rule(move |from, to, _| match fates[from.index()][to.index()] {
                0 => Fate::Deliver,
                1 if !correct.contains(&from) => Fate::Drop,
                _ if !correct.contains(&from) || step % STEPS_PER_DELTA > 0 => Fate::Hold,
                _ => Fate::Deliver,
            });
            cluster.run(DELTA / (STEPS_PER_DELTA + 1));
        }
        let deposes = |(from, message): (_, Message)| {
            correct.contains(&from) && matches!(message, Message::Leave(3..))
        };
        assert!(!cluster.sent().into_iter().any(deposes), "seed {seed}");
        let log = |id| cluster.decisions(id).concat();
        assert!(log(correct[0]).len() >= 3, "seed {seed}");
        assert!(correct.into_iter().all(|id| log(id) == log(correct[0])), "seed {seed}");
    }
}
