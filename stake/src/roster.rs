//! A committee as a permissioned protocol sees it.
//!
//! A [`Roster`] has the [`Committee`]'s permissioned ids and the leader schedule, and hides which validator runs each
//! id.

use alloc::vec::Vec;

use crate::{Committee, Mapping, PermissionedId, Thresholds, Weight, schedule::Schedule};

/// The permissioned ids of one epoch, their weights, and the order in which they lead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roster {
    size: u32,
    /// The weight of each id, or `None` if every id weighs one.
    weights: Option<Vec<Weight>>,
    thresholds: Thresholds,
    schedule: Schedule,
}

impl Roster {
    /// The roster of `committee`. The number of the `epoch` moves the start of the leader schedule.
    pub fn new<Id>(committee: &Committee<Id>, epoch: u64) -> Self {
        let thresholds = committee.thresholds();
        let weights = (committee.mapping() == Mapping::Weighted)
            .then(|| committee.members().map(|(_, _, weight)| weight).collect::<Vec<_>>());
        let schedule = Schedule::new(weights.as_deref(), &thresholds, epoch);
        Self { size: committee.id_count(), weights, thresholds, schedule }
    }

    /// The number of ids, which is never zero.
    pub fn size(&self) -> usize {
        self.size as usize
    }

    /// Every id, in order.
    pub fn ids(&self) -> impl Iterator<Item = PermissionedId> + use<> {
        (0..self.size).map(PermissionedId)
    }

    /// The weight of this id, or zero if it is not on the roster.
    pub fn weight(&self, id: PermissionedId) -> Weight {
        match &self.weights {
            Some(weights) => weights.get(id.index()).copied().unwrap_or_default(),
            None => Weight((id.0 < self.size).into()),
        }
    }

    /// The total weight, the most that may be faulty, and a quorum.
    pub fn thresholds(&self) -> Thresholds {
        self.thresholds
    }

    /// Who leads at this `turn` (a view, a round, a height), in constant time.
    ///
    /// The schedule is a weighted round-robin. In each period an id's number of turns is within one
    /// of its exact share, and over many epochs the roundings cancel out.
    pub fn leader(&self, turn: u64) -> PermissionedId {
        self.schedule.leader(turn)
    }

    /// The most turns in a row that faulty ids can lead, over all sets of ids that weigh at most `f`. It is exact for
    /// this epoch's schedule. A protocol derives its own liveness bound from it.
    pub fn faulty_streak(&self) -> u32 {
        self.schedule.faulty_streak()
    }
}
