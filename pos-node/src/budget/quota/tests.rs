use epoch_compiler::Packet;
use tokio::time::advance;

use super::*;
use crate::budget::Shares;
use crate::budget::shares::tests::{id, shares};

const FULL_ROOM: usize = 12 << 20;
const LARGEST: usize = Packet::MAX_SIZE;

/// Quotas, and peers that keep what they are granted until it is recalled.
struct Scene {
    quotas: Quotas,
    shares: Shares,
    held: Vec<Grant>,
}

impl Scene {
    fn new(heavy: usize, light: usize) -> Self {
        Self { quotas: Quotas::new(FULL_ROOM), shares: shares(heavy, light), held: Vec::new() }
    }

    fn ask(&mut self, number: usize, len: usize) -> Option<Grant> {
        let share = self.shares.of(&id(number)).unwrap();
        let (grant, recalled) = self.quotas.try_grant(id(number), share, len)?;
        assert!(self.held.iter().all(|it| !it.is_recalled() || recalled.contains(&it.peer)));
        self.held.retain(|grant| !grant.is_recalled());
        Some(grant)
    }

    fn hold(&mut self, number: usize, len: usize) -> bool {
        self.ask(number, len).map(|grant| self.held.push(grant)).is_some()
    }

    fn held_bytes(&self) -> usize {
        self.held.iter().map(|grant| grant.cost).sum()
    }
}

#[tokio::test(start_paused = true)]
async fn a_thousand_light_members_hold_little_and_take_nothing_from_the_heavy() {
    let mut scene = Scene::new(4, 1000);
    for len in [LARGEST, 1 << 20, 10_000, 1] {
        (4..1004).for_each(|number| while scene.hold(number, len) {});
    }
    assert!((RESERVE..=RESERVE + 2 * FULL_ROOM).contains(&scene.held_bytes()));
    for number in 0..4 {
        assert!(scene.hold(number, LARGEST) && scene.hold(number, FULL_ROOM - LARGEST));
    }
    assert!(scene.held.iter().rev().take(8).all(|grant| grant.loan.is_none()));

    scene.held.clear();
    let state = scene.quotas.state.lock();
    assert_eq!((state.rooms.len(), state.loans.len(), state.lent, state.recalled), (0, 0, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_heavier_member_takes_the_reserve_from_light_ones_at_once() {
    let mut scene = Scene::new(100, 1000);
    (100..1100).for_each(|number| _ = scene.hold(number, LARGEST));
    assert!(!scene.hold(100, LARGEST));
    assert!((0..6).all(|number| scene.hold(number, LARGEST)));
    assert!(scene.held.iter().all(|grant| grant.peer < id(6)));
    assert!(!scene.hold(6, LARGEST), "members of equal weight leave each other alone");
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_stalls_loses_the_reserve_to_anyone() {
    let mut scene = Scene::new(100, 1);
    (0..6).for_each(|number| assert!(scene.hold(number, LARGEST)));
    scene.held[1..].iter().for_each(Grant::mark_arrived);
    assert!(!scene.hold(100, LARGEST));
    advance(LOAN_TERM).await;
    assert!(scene.hold(100, LARGEST));
    assert!(scene.held.iter().all(|grant| grant.peer != id(0)));
    assert!(!scene.hold(100, LARGEST), "the other holders have sent their packets");
}

#[tokio::test(start_paused = true)]
async fn the_lightest_member_gets_a_largest_packet_through_in_the_end() {
    // The others ask all the time, and give their loans back after this many rounds, only to ask again.
    for rounds_held in [1, 5, u32::MAX] {
        let (mut scene, victim) = (Scene::new(20, 20), 39);
        // The victim's packet takes 20 s, or four rounds, to cross its link.
        let (mut crossing, mut rounds_crossing) = (None::<Grant>, 0);
        for round in 0.. {
            assert!(round < 20_000, "it is muted, where loans are held for {rounds_held} rounds");
            if round % rounds_held == 0 {
                scene.held.clear();
            }
            for number in (0..victim).cycle().skip(round as usize % victim).take(victim) {
                // One packet fills a heavy member's own room.
                _ = scene.hold(number, LARGEST) && scene.hold(number, LARGEST);
            }
            // Its small packets must not cost it its rank.
            drop(scene.ask(victim, 100_000));
            crossing = crossing.filter(|grant| !grant.is_recalled());
            if crossing.is_none() {
                crossing = scene.ask(victim, LARGEST);
                rounds_crossing = 0;
            } else if rounds_crossing == 4 {
                break;
            }
            rounds_crossing += 1;
            advance(Duration::from_secs(5)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn recalled_packets_count_until_they_are_dropped() {
    let (quotas, shares) = (Quotas::new(FULL_ROOM), shares(0, 1000));
    let mut held = Vec::new();
    for id in shares.ids() {
        held.extend(quotas.try_grant(id, shares.of(&id).unwrap(), LARGEST));
        advance(LOAN_TERM).await;
    }
    assert_eq!(held.len(), 2 * RESERVE / LARGEST);
}
