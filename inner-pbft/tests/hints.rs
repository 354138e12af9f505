//! Not waiting for a primary that the host calls silent.

use inner_pbft::{Config, Pbft};
use quit_enhance::PermissionedId;
use quit_enhance::testing::{Cluster, DELAY, DELTA, batch};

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
    let leaves =
        |(from, message)| matches!(message, inner_pbft::message::Message::Leave(_)).then_some(from);
    assert!(cluster.sent().into_iter().filter_map(leaves).eq([misled]));
}
