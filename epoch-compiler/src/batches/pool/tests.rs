use super::*;
use crate::fixture::{Fixture, WINDOW, batch, commit, id};
use crate::{ledger::Ledger, net::share::Share};

const LIMIT: usize = 8 << 10;

fn open(fixture: &mut Fixture) -> (Pool, Chain<Ledger>) {
    (fixture.step(|io| Pool::restore(LIMIT, io).unwrap()), fixture.chain(None))
}

fn sender(who: usize, chain: &Chain<Ledger>) -> Sender {
    let committee = chain.epoch.committee();
    Sender { id: id(who), share: committee.member(&id(who)).map(|it| Share::of(it, committee)) }
}

fn feed_all(pool: &mut Pool) -> Vec<(Batch, bool)> {
    std::iter::from_fn(|| pool.next_feed()).map(|feed| (feed.batch, feed.yours)).collect()
}

#[test]
fn its_own_batches_survive_a_restart_in_order_and_a_peers_do_not() {
    let mut fixture = Fixture::default();
    let (mut pool, chain) = open(&mut fixture);
    let own = ["c", "a", "b"].map(|transaction| batch(0, &[transaction]));
    fixture.step(|io| {
        pool.add(batch(0, &["theirs"]), sender(1, &chain), false, &chain, io.clock);
        own.iter().for_each(|batch| pool.add_own(batch.clone(), io).unwrap());
    });
    assert_eq!(pool.unsettled(), 4);
    assert_eq!(feed_all(&mut open(&mut fixture).0), own.map(|batch| (batch, true)));
}

#[test]
fn each_instance_is_fed_a_pending_batch_once() {
    let mut fixture = Fixture::default();
    let (mut pool, chain) = open(&mut fixture);
    let theirs = batch(0, &["theirs"]);
    for _twice in 0..2 {
        fixture.step(|io| pool.add(theirs.clone(), sender(9, &chain), false, &chain, io.clock));
    }
    assert_eq!(feed_all(&mut pool), [(theirs.clone(), false)]);
    pool.mark_decided(theirs.digest());
    assert_eq!(feed_all(&mut pool), []);
    pool.mark_all_unfed();
    assert_eq!(feed_all(&mut pool), [(theirs, false)]);
}

#[test]
fn a_peer_that_has_filled_its_share_crowds_out_nobody_else() {
    let mut fixture = Fixture::default();
    let (mut pool, chain) = open(&mut fixture);
    let mut add = |pool: &mut Pool, who, number: usize| {
        let batch = batch(0, &[&format!("{who} {number}")]);
        fixture.step(|io| pool.add(batch, sender(who, &chain), false, &chain, io.clock));
    };
    (0..100).for_each(|number| add(&mut pool, 1, number));
    // A peer gets twice the limit, and a batch counts as 2 KiB at least.
    assert_eq!(pool.unsettled(), 8);
    add(&mut pool, 2, 0);
    assert!(pool.unsettled() == 9 && pool.has_room_for_clients(0));
}

#[test]
fn a_final_batch_leaves_the_disk_at_once_and_memory_once_the_protocol_has_decided_it() {
    let mut fixture = Fixture::default();
    let (mut pool, mut chain) = open(&mut fixture);
    let own = batch(0, &["paid"]);
    fixture.step(|io| {
        pool.add_own(own.clone(), io).unwrap();
        feed_all(&mut pool);
        // The same transaction becomes final in another batch.
        let (_, window) = commit(&mut chain, &[batch(0, &["other", "paid"])], &mut io.disk);
        pool.reconcile(None, &window, io).unwrap();
    });
    assert_eq!((pool.own_count(), open(&mut fixture).0.own_count()), (0, 0));
    assert!(pool.is_fed(&own.digest()));
    pool.mark_decided(own.digest());
    assert_eq!(pool.size(), 0);
}

#[test]
fn an_expired_batch_is_sealed_again_without_what_is_final_even_beyond_the_window() {
    let mut fixture = Fixture::default();
    let (mut pool, mut chain) = open(&mut fixture);
    let resealed = fixture.step(|io| {
        pool.add_own(batch(0, &["final", "pending"]), io).unwrap();
        let others = batch(0, &["final", "1", "2", "3", "4"]);
        let (committed, window) = commit(&mut chain, &[others], &mut io.disk);
        pool.reconcile(committed.sources.as_deref(), &window, io).unwrap()
    });
    assert_eq!(resealed, [batch(WINDOW + 1, &["pending"])]);
    assert!(pool.own().eq(&resealed));
}

#[test]
fn a_peers_batch_is_given_up_at_the_third_change_of_epoch_and_its_own_never_is() {
    let mut fixture = Fixture::default();
    let (mut pool, chain) = open(&mut fixture);
    let left = fixture.step(|io| {
        pool.add_own(batch(0, &["own"]), io).unwrap();
        pool.add(batch(0, &["theirs"]), sender(1, &chain), false, &chain, io.clock);
        [(); 4].map(|()| pool.hand_over(&chain, io).map(|()| pool.unsettled()).unwrap())
    });
    assert_eq!(left, [2, 2, 1, 1]);
}
