//! How the node's queues are divided among the known peers: by each one's share of its committee's weight.

use std::collections::BTreeMap;

use certify::ValidatorId;

/// A member with at least one part in this many of its committee's weight has full room. So the members of one
/// committee have at most this many times the full room between them.
const PARTS_WITH_FULL_ROOM: f64 = 16.0;
/// The least room that a peer has, so that its votes and acknowledgements need not borrow from the reserve.
const MIN_ROOM: f64 = 1.0 / 256.0;
/// The least room is smaller if the peers are so many that it would add up to more than this.
const MAX_TOTAL_OF_MIN_ROOM: f64 = 2.0;
/// This much of the priority is divided equally, so that the wait of the lightest member does not depend on how light
/// it is.
const EQUAL_PRIORITY: f64 = 1.0 / 64.0;

/// What one peer is entitled to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Share {
    /// The fraction that it has of a queue's full size.
    room: f64,
    /// Its part of whatever peers compete for. The priorities of all peers add up to 1.
    priority: f64,
}

impl Share {
    /// How many bytes the peer may queue, where the heaviest members may queue `full`.
    pub fn room(self, full: usize) -> usize {
        (full as f64 * self.room) as usize
    }

    pub fn priority(self) -> f64 {
        self.priority
    }
}

/// The share of each known peer.
#[derive(PartialEq)]
pub(crate) struct Shares(BTreeMap<ValidatorId, Share>);

impl Shares {
    /// Each committee is a list of members with their weights. A member of several has the largest of its shares. The
    /// bootstrap nodes count as one more committee, of at least 16 equal members.
    pub fn new(
        committees: impl IntoIterator<Item = Vec<(ValidatorId, u128)>>,
        bootstrap: &[ValidatorId],
    ) -> Self {
        let of_bootstrap = 1.0 / PARTS_WITH_FULL_ROOM.max(bootstrap.len() as f64);
        let mut fractions: BTreeMap<_, _> =
            bootstrap.iter().map(|id| (*id, of_bootstrap)).collect();
        for members in committees {
            let total: f64 = members.iter().map(|(_, weight)| *weight as f64).sum();
            for (id, weight) in members {
                let fraction = fractions.entry(id).or_default();
                *fraction = fraction.max(weight as f64 / total);
            }
        }
        let (count, total) = (fractions.len() as f64, fractions.values().sum::<f64>());
        let min_room = MIN_ROOM.min(MAX_TOTAL_OF_MIN_ROOM / count);
        let share = |fraction: f64| Share {
            room: (fraction * PARTS_WITH_FULL_ROOM).clamp(min_room, 1.0),
            priority: (1.0 - EQUAL_PRIORITY) * fraction / total + EQUAL_PRIORITY / count,
        };
        Self(fractions.into_iter().map(|(id, fraction)| (id, share(fraction))).collect())
    }

    /// `None` for a guest.
    pub fn of(&self, id: &ValidatorId) -> Option<Share> {
        self.0.get(id).copied()
    }

    pub fn ids(&self) -> impl Iterator<Item = ValidatorId> {
        self.0.keys().copied()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn id(number: usize) -> ValidatorId {
        let mut bytes = [0; 32];
        bytes[..8].copy_from_slice(&(number as u64).to_be_bytes());
        ValidatorId(bytes)
    }

    /// A committee of `heavy` members with a large stake, and then `light` members with one unit each.
    pub fn shares(heavy: usize, light: usize) -> Shares {
        let weight = |number| if number < heavy { 8_000_000_000 } else { 1 };
        Shares::new([(0..heavy + light).map(|number| (id(number), weight(number))).collect()], &[])
    }

    const FULL: usize = 12 << 20;

    #[test]
    fn up_to_sixteen_equal_members_have_full_room_even_as_all_are_replaced() {
        for size in 1..=16 {
            let committee = |first| (first..first + size).map(|number| (id(number), 7)).collect();
            let shares = Shares::new([committee(0), committee(size)], &[id(99)]);
            assert_eq!(shares.ids().count(), 2 * size + 1);
            assert!(shares.0.values().all(|share| share.room(FULL) == FULL), "{size}");
        }
    }

    #[test]
    fn room_follows_weight_and_its_sum_has_a_cap() {
        assert_eq!(shares(64, 0).of(&id(0)).unwrap().room(FULL), FULL / 4);
        for (heavy, light) in [(4, 1000), (16, 7000), (1000, 0), (100, 100)] {
            let shares = shares(heavy, light);
            let room_from = |first| shares.0.range(id(first)..).map(|(_, it)| it.room(FULL));
            assert!(room_from(0).sum::<usize>() <= 18 * FULL);
            assert!(room_from(heavy).sum::<usize>() <= 2 * FULL);
            assert!(room_from(0).all(|room| room > 3 << 10));
            let priorities: f64 = shares.0.values().map(|share| share.priority).sum();
            assert!((priorities - 1.0).abs() < 1e-9);
        }
    }
}
