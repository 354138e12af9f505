//! The validators of one epoch, and the permissioned ids that each runs.
//!
//! [`map_stake`](crate::map_stake) makes a [`Committee`] from a stake distribution. The inner protocol does not see the
//! committee, but only the [`Roster`](crate::Roster) of its permissioned ids.

use alloc::{sync::Arc, vec::Vec};
use core::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use crate::{MapError, Mapping, Resilience, Stake, Thresholds, Weight, distribution::Listing};

macro_rules! index {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        pub struct $name(pub u32);

        impl $name {
            /// The number, for indexing a slice.
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }

        impl From<$name> for usize {
            fn from(number: $name) -> usize {
                number.index()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

index! {
    /// A validator's place in one committee, from zero, in the order of validator ids.
    MemberIndex
}

index! {
    /// A participant as a permissioned protocol knows it, from zero. (The paper counts from one.)
    PermissionedId
}

/// The members of an epoch with their weights, and the range of permissioned ids that each runs (the paper's `id_map`).
/// Made by [`map_stake`](crate::map_stake).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Committee<Id> {
    /// Each member's id and weight. The weights have the type `Stake`, so that a distribution's list can be shared.
    members: Listing<Id>,
    /// Member `i` runs the permissioned ids `bounds[i]..bounds[i + 1]`.
    bounds: Vec<u32>,
    thresholds: Thresholds,
    mapping: Mapping,
    /// The stake that one unit of weight stands for. Under `tickets`, the total stake.
    basis: Stake,
    tolerated: Stake,
}

impl<Id: Ord> Committee<Id> {
    pub(crate) fn assemble(
        members: Listing<Id>,
        mapping: Mapping,
        resilience: Resilience,
        basis: Stake,
        limit: u128,
    ) -> Result<Self, MapError> {
        mapping.check(resilience)?;
        let weights = members.iter().map(|(_, weight)| weight.0);
        let total = weights.clone().try_fold(0, u128::checked_add).ok_or(MapError::Malformed)?;
        if weights.clone().any(|weight| weight == 0) || !members.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(MapError::Malformed);
        }
        let thresholds = Thresholds::new(Weight(total), resilience).ok_or(MapError::Empty)?;
        let tolerated = tolerated(mapping, basis, thresholds).ok_or(MapError::Malformed)?;
        let count = |weight: u128| if mapping == Mapping::Weighted { 1 } else { weight };
        let needed = weights.clone().map(count).sum();
        if needed > limit {
            return Err(MapError::TooManyIds { mapping, needed, limit });
        }
        let ends = weights.scan(0, |end, weight| {
            *end += count(weight) as u32;
            Some(*end)
        });
        let mut bounds = Vec::with_capacity(members.len() + 1);
        bounds.extend(core::iter::once(0).chain(ends));
        Ok(Self { members, bounds, thresholds, mapping, basis, tolerated })
    }

    /// The index of this validator in the committee, if it is a member.
    pub fn member(&self, id: &Id) -> Option<MemberIndex> {
        let found = self.members.binary_search_by(|(other, _)| other.cmp(id));
        found.ok().map(|index| MemberIndex(index as u32))
    }
}

impl<Id> Committee<Id> {
    /// The number of members, which is never zero.
    pub fn size(&self) -> usize {
        self.members.len()
    }

    /// Each member's index, id and weight, in order.
    pub fn members(&self) -> impl ExactSizeIterator<Item = (MemberIndex, &Id, Weight)> {
        let members = self.members.iter().enumerate();
        members.map(|(index, (id, weight))| (MemberIndex(index as u32), id, Weight(weight.0)))
    }

    /// The id of the member with this index, if there is one.
    pub fn id(&self, member: MemberIndex) -> Option<&Id> {
        self.members.get(member.index()).map(|(id, _)| id)
    }

    /// The weight of the member with this index, or zero if there is no such member.
    pub fn weight(&self, member: MemberIndex) -> Weight {
        Weight(self.members.get(member.index()).map_or(0, |(_, weight)| weight.0))
    }

    /// The total weight, the most that may be faulty, and a quorum.
    pub fn thresholds(&self) -> Thresholds {
        self.thresholds
    }

    /// The mapping that made this committee.
    pub fn mapping(&self) -> Mapping {
        self.mapping
    }

    /// The number of permissioned ids.
    pub fn id_count(&self) -> u32 {
        self.bounds[self.size()]
    }

    /// The permissioned ids that this member runs.
    pub fn ids_of(
        &self,
        member: MemberIndex,
    ) -> impl DoubleEndedIterator<Item = PermissionedId> + use<Id> {
        let range = match self.bounds.get(member.index()..) {
            Some([start, end, ..]) => *start..*end,
            _ => 0..0,
        };
        range.map(PermissionedId)
    }

    /// The member that runs this permissioned id.
    pub fn owner(&self, id: PermissionedId) -> Option<MemberIndex> {
        (id.0 < self.id_count()).then(|| match self.mapping {
            Mapping::Weighted => MemberIndex(id.0),
            _ => MemberIndex(self.bounds.partition_point(|bound| *bound <= id.0) as u32 - 1),
        })
    }

    /// The most stake that may be faulty: validators that together hold at most this much hold at most `f` of the
    /// weight. Under the `tickets` mapping it is the largest amount strictly below the mapping's share of all stake,
    /// including the stake of validators without a ticket.
    pub fn tolerated_stake(&self) -> Stake {
        self.tolerated
    }
}

/// The most stake that may be faulty in a committee. The `basis` is the stake behind one unit of weight, or under
/// `tickets` the total stake. `None` if no distribution could have given this basis.
fn tolerated(mapping: Mapping, Stake(basis): Stake, thresholds: Thresholds) -> Option<Stake> {
    let most = match mapping {
        Mapping::Weighted => {
            thresholds.total().0.checked_mul(basis)?;
            ((thresholds.faulty().0 + 1) * basis).checked_sub(1)
        }
        Mapping::PerUnit => (basis == 1).then_some(thresholds.faulty().0),
        Mapping::Tickets(share) => share.most_below(basis),
    };
    most.map(Stake)
}

/// A committee as it is encoded. Its other fields are derived, and checked, on decoding.
#[derive(Serialize, Deserialize)]
struct Encoded<Id> {
    mapping: Mapping,
    resilience: Resilience,
    basis: Stake,
    members: Vec<(Id, Weight)>,
}

impl<Id: Serialize> Serialize for Committee<Id> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let members = self.members().map(|(_, id, weight)| (id, weight)).collect();
        let resilience = self.thresholds.resilience();
        Encoded { mapping: self.mapping, resilience, basis: self.basis, members }.serialize(out)
    }
}

impl<'de, Id: Deserialize<'de> + Ord> Deserialize<'de> for Committee<Id> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let Encoded { mapping, resilience, basis, members } = Encoded::deserialize(input)?;
        let members = members.into_iter().map(|(id, weight)| (id, Stake(weight.0))).collect();
        Self::assemble(Arc::new(members), mapping, resilience, basis, u32::MAX.into())
            .map_err(D::Error::custom)
    }
}
