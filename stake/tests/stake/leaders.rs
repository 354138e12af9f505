use fastrand::Rng;
use stake::{Mapping, Roster, Rules};

use crate::committee;

fn roster(stakes: &[u128], mapping: Mapping, epoch: u64) -> Roster {
    Roster::new(&committee(stakes, &Rules::new(mapping)).unwrap(), epoch)
}

#[test]
fn small_weights_lead_exactly_in_proportion() {
    for epoch in 0..20 {
        let roster = roster(&[10, 20, 30, 40], Mapping::Weighted, epoch);
        let mut turns = [0; 4];
        (5..15).for_each(|turn| turns[roster.leader(turn).index()] += 1);
        assert_eq!(turns, [1, 2, 3, 4]);
    }
}

#[test]
fn the_faulty_streak_is_exact_for_every_faulty_set() {
    for seed in 0..120 {
        let mut rng = Rng::with_seed(seed);
        let (mapping, size, most) = match seed % 3 {
            0 => (Mapping::PerUnit, 4, 3),
            1 => (Mapping::Weighted, 8, 9),
            _ => (Mapping::Weighted, 8, u128::MAX / 8),
        };
        let stakes: Vec<_> = (0..rng.usize(1..=size)).map(|_| rng.u128(1..most)).collect();
        let roster = roster(&stakes, mapping, seed);
        let leaders: Vec<_> = (0..600).map(|turn| roster.leader(turn).0).collect();
        let tolerated = (0..1u32 << roster.size()).filter(|set| {
            let chosen = roster.ids().filter(|id| set >> id.0 & 1 == 1);
            chosen.map(|id| roster.weight(id).0).sum::<u128>() <= roster.thresholds().faulty().0
        });
        let streaks = tolerated.flat_map(|set| leaders.split(move |id| set >> id & 1 == 0));
        let longest = streaks.map(<[u32]>::len).max();
        assert_eq!(longest, Some(roster.faulty_streak() as usize), "seed {seed}");
    }
}

#[test]
fn over_short_epochs_with_moving_stake_each_leads_in_proportion() {
    let mut rng = Rng::with_seed(1);
    let (mut opened, mut expected) = ([0.0; 5], [0.0; 5]);
    for epoch in 0..10_000 {
        let stakes = [5000, 2500, 1500, 900, 100].map(|stake| stake + rng.u128(..stake / 10));
        let total: u128 = stakes.iter().sum();
        (0..5).for_each(|id| expected[id] += stakes[id] as f64 / total as f64);
        opened[roster(&stakes, Mapping::Weighted, epoch).leader(0).index()] += 1.0;
    }
    for (opened, expected) in opened.into_iter().zip(expected) {
        assert!((opened / expected - 1.0).abs() < 0.1, "{opened} against {expected}");
    }
}
