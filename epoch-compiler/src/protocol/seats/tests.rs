use stake::{Resilience, Weight};

use super::*;

/// A share so small that every stake in these tests has a seat, unless it is a millionth of the others.
const ANY_SEAT: ChainRules = ChainRules::v2(1);

fn id(number: usize) -> ValidatorId {
    let mut bytes = [0; 32];
    bytes[..8].copy_from_slice(&(number as u64).to_be_bytes());
    ValidatorId(bytes)
}

/// The weight of each validator, and the stake that the weights stand for, if they may add up to `limit`.
fn weights(stakes: &[u128], mapping: Mapping, limit: u128, rules: ChainRules) -> (Vec<u128>, u128) {
    let mut limits = Rules::new(mapping);
    limits.max_weight = Weight(limit);
    let listed = stakes.iter().enumerate().map(|(number, stake)| (id(number), Stake(*stake)));
    let (committee, seated) = fit(&Distribution::new(listed).unwrap(), &limits, rules).unwrap();
    assert!(committee.thresholds().total().0 <= limit);
    let members: BTreeMap<_, _> = committee.members().map(|(_, id, it)| (*id, it.0)).collect();
    ((0..stakes.len()).map(|it| members.get(&id(it)).copied().unwrap_or(0)).collect(), seated.0)
}

#[test]
fn no_bond_or_split_gains_more_by_rounding_than_the_stated_bounds() {
    let mut random = fastrand::Rng::with_seed(2);
    for mapping in [Mapping::PerUnit, Mapping::Weighted].into_iter().cycle().take(4000) {
        let (limit, common) = (random.u128(1..50), random.u128(2..200));
        // Equal and nearly equal stakes cross a rounding step together.
        let spread = [1, 2, common * 4][random.usize(..3)];
        let others = random.usize(1..60);
        let mut stakes: Vec<_> = (0..others).map(|_| common + random.u128(..spread)).collect();
        // The attacker's accounts are just under, at or just over a simple multiple of the common stake.
        let bond = (common * random.u128(1..12) / random.u128(1..5) + random.u128(..3)).max(2) - 1;
        stakes.extend(vec![bond; [1, random.usize(1..50)][random.usize(..2)]]);

        let (weights, seated) = weights(&stakes, mapping, limit, ANY_SEAT);
        let (total, ids) = (stakes.iter().sum::<u128>(), weights.iter().sum::<u128>());
        let case = format!("{mapping}, {limit}: {stakes:?} get {weights:?}");
        for (stake, weight) in stakes.iter().zip(&weights) {
            assert!(stake * ids >= weight * seated, "{case}");
            assert!(
                stake * ids * (limit + stakes.len() as u128) >= weight * total * limit,
                "{case}"
            );
        }
        let held: u128 = stakes[others..].iter().sum();
        let gained: u128 = weights[others..].iter().sum();
        assert!(held * ids * (limit + 2 * others as u128) >= gained * total * limit, "{case}");
    }
}

#[test]
fn no_assignment_of_ids_stands_for_more_stake() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..200 {
        let (stakes, limit) = ([(); 3].map(|()| random.u128(10..500)), random.u128(1..10));
        let assignments = (1..1000).map(|digits| [digits % 10, digits / 10 % 10, digits / 100]);
        let best = assignments.filter_map(|shares| {
            let ids = Some(shares.iter().sum::<u128>()).filter(|ids| *ids <= limit)?;
            stakes.iter().zip(shares).filter_map(|(it, share)| (it * ids).checked_div(share)).min()
        });
        assert_eq!(Some(weights(&stakes, Mapping::PerUnit, limit, ANY_SEAT).1), best.max());
    }
}

#[test]
fn equal_validators_get_equal_weights_even_if_ids_are_left_over() {
    assert_eq!(weights(&[100; 700], Mapping::PerUnit, 1024, ANY_SEAT), (vec![1; 700], 70_000));
}

#[test]
fn one_small_bond_does_not_round_the_others_out_of_a_weighted_committee() {
    let stakes = [vec![2500], vec![100; 1000]].concat();
    let (weights, seated) = weights(&stakes, Mapping::Weighted, 1024, ChainRules::V2);
    assert_eq!((weights[0], weights.iter().sum(), seated), (25, 1024, 102_400));
}

#[test]
fn one_small_bond_does_not_lift_the_least_seat_over_all_the_others() {
    let stakes = [vec![1100], vec![100; 990]].concat();
    let (_, seated) = weights(&stakes, Mapping::Weighted, u128::MAX, ChainRules::v2(1000));
    assert_eq!(seated, 100_000);
}

#[test]
fn the_largest_stakes_and_limits_do_not_overflow() {
    let stakes = [u128::MAX / 2, u128::MAX / 3, u128::MAX / 6];
    for mapping in [Mapping::PerUnit, Mapping::Weighted, Mapping::Tickets(Resilience::QUARTER)] {
        for limit in [1024, u128::MAX / 2] {
            assert!(weights(&stakes, mapping, limit, ANY_SEAT).1 > u128::MAX / 100 * 99);
        }
    }
}
