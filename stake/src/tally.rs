//! Adding up the weight of distinct voters.
//!
//! Compare a [`Tally`]'s weight with the [`Thresholds`](crate::Thresholds) to see whether the voters are a quorum.

use alloc::{vec, vec::Vec};
use core::marker::PhantomData;

use crate::{Committee, MemberIndex, PermissionedId, Roster, Weight};

/// A set of voters and their total weight. No voter counts twice, and adding one never allocates.
///
/// Make one with [`Committee::tally`] or [`Roster::tally`], and use it only with that committee or roster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tally<Voter> {
    bits: Vec<u64>,
    weight: Weight,
    voter: PhantomData<Voter>,
}

impl<Voter: Into<usize>> Tally<Voter> {
    fn new(voters: usize) -> Self {
        Self { bits: vec![0; voters.div_ceil(64)], weight: Weight(0), voter: PhantomData }
    }

    fn insert(&mut self, voter: Voter, weight: Weight) -> bool {
        let index = voter.into();
        match self.bits.get_mut(index / 64) {
            Some(word) if weight.0 > 0 && *word >> (index % 64) & 1 == 0 => {
                *word |= 1 << (index % 64);
                self.weight.0 = self.weight.0.saturating_add(weight.0);
                true
            }
            _ => false,
        }
    }

    /// Whether this voter has been counted.
    pub fn contains(&self, voter: Voter) -> bool {
        let index = voter.into();
        self.bits.get(index / 64).is_some_and(|word| word >> (index % 64) & 1 == 1)
    }

    /// The weight counted so far.
    pub fn weight(&self) -> Weight {
        self.weight
    }
}

impl Tally<MemberIndex> {
    /// Adds a member's weight. Returns false, and adds nothing, if the member was counted before or does not exist.
    pub fn add<Id>(&mut self, committee: &Committee<Id>, member: MemberIndex) -> bool {
        self.insert(member, committee.weight(member))
    }
}

impl Tally<PermissionedId> {
    /// Adds an id's weight. Returns false, and adds nothing, if the id was counted before or does not exist.
    pub fn add(&mut self, roster: &Roster, id: PermissionedId) -> bool {
        self.insert(id, roster.weight(id))
    }
}

impl<Id> Committee<Id> {
    /// An empty tally of members.
    pub fn tally(&self) -> Tally<MemberIndex> {
        Tally::new(self.size())
    }
}

impl Roster {
    /// An empty tally of permissioned ids.
    pub fn tally(&self) -> Tally<PermissionedId> {
        Tally::new(self.size())
    }
}
