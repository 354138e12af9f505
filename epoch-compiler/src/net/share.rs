//! A member's share of the committee's weight, which is its share of every budget.

use certify::ValidatorId;
use stake::{Committee, MemberIndex};

/// The whole weight, as a fixed-point number.
const WHOLE: u64 = 1 << 32;
/// The memory that any member may fill in each buffer. It holds a few votes, or a FINISH and a key change.
const MIN_MEMORY: usize = 4 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Share {
    /// Out of [`WHOLE`].
    part: u64,
    members: usize,
}

impl Share {
    /// How many values [`class`](Self::class) has.
    pub const CLASSES: usize = 5;

    pub fn of(member: MemberIndex, committee: &Committee<ValidatorId>) -> Self {
        let (weight, total) = (committee.weight(member).0, committee.thresholds().total().0);
        // Both lose their lowest bits, if that is needed to keep the product within 128 bits.
        let excess = (total.ilog2() + 1).saturating_sub(90);
        let part = (weight >> excess) * u128::from(WHOLE) / (total >> excess);
        Self { part: part as u64, members: committee.size() }
    }

    /// This member's part of `total`.
    pub fn portion(self, total: usize) -> usize {
        (total as u128 * u128::from(self.part) / u128::from(WHOLE)) as usize
    }

    /// What `total` comes to if it is split evenly among the members.
    pub fn even_portion(self, total: usize) -> usize {
        total / self.members
    }

    /// How much this member may put in a buffer of which `total` bytes are divided by weight.
    pub fn memory(self, total: usize) -> usize {
        self.portion(total).max(MIN_MEMORY)
    }

    /// Whether the member has under an eighth of the average weight. All such members together have under an eighth of the
    /// weight, however many they are.
    pub fn is_light(self) -> bool {
        self.part.saturating_mul(8 * self.members as u64) < WHOLE
    }

    /// Members of one class are within a factor of 16 in weight, except in the last class, which has all the lightest.
    pub fn class(self) -> usize {
        ((WHOLE / self.part.max(1)).ilog2() as usize / 4).min(Self::CLASSES - 1)
    }
}
