//! The certified vertices that one id holds.
//!
//! The [`rules`](crate::rules) read the graph to commit or skip leaders, and [`order`](crate::order) prunes it. A round
//! is *full* once its vertices weigh a quorum, and the *floor* is the lowest round that is kept.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quit_enhance::{PermissionedId, Roster, Weight};

use crate::message::{Slot, Vertex};

/// The certified vertices from the lowest round that is kept (the floor) up. A vertex is here only if all its ancestors
/// are, down to the floor.
pub(crate) struct Graph {
    pub roster: Arc<Roster>,
    rounds: BTreeMap<u64, BTreeMap<PermissionedId, Vertex>>,
    floor: u64,
    full: u64,
}

impl Graph {
    pub fn new(roster: Arc<Roster>) -> Self {
        Self { roster, rounds: BTreeMap::new(), floor: 1, full: 0 }
    }

    /// The lowest round that is kept.
    pub fn floor(&self) -> u64 {
        self.floor
    }

    /// The highest round whose vertices weigh a quorum, or zero. No vertex is more than one round above it.
    pub fn full(&self) -> u64 {
        self.full
    }

    pub fn get(&self, slot: Slot) -> Option<&Vertex> {
        self.rounds.get(&slot.round)?.get(&slot.author)
    }

    /// The vertices of a round, by author.
    pub fn round(&self, round: u64) -> impl Iterator<Item = &Vertex> {
        self.rounds.get(&round).into_iter().flat_map(BTreeMap::values)
    }

    /// The weight of the authors of some vertices of one round.
    pub fn weigh<'a>(&self, vertices: impl Iterator<Item = &'a Vertex>) -> Weight {
        Weight(vertices.map(|vertex| self.roster.weight(vertex.slot.author).0).sum())
    }

    pub fn has_parents_of(&self, vertex: &Vertex) -> bool {
        let round = vertex.slot.round - 1;
        vertex.parents.iter().all(|&author| self.get(Slot { round, author }).is_some())
    }

    /// Whether `vertex` can be inserted: its parents are here, or it is in the floor's round, whose parents are not
    /// kept.
    pub fn admits(&self, vertex: &Vertex) -> bool {
        vertex.slot.round == self.floor || self.has_parents_of(vertex)
    }

    /// Adds a vertex, which must be one that the graph [admits](Self::admits).
    pub fn insert(&mut self, vertex: Vertex) {
        let Slot { round, author } = vertex.slot;
        self.rounds.entry(round).or_default().insert(author, vertex);
        if round > self.full && self.weigh(self.round(round)) >= self.roster.thresholds().quorum() {
            self.full = round;
        }
    }

    /// Forgets the rounds below `floor`.
    pub fn raise_floor(&mut self, floor: u64) {
        self.floor = self.floor.max(floor);
        self.rounds = self.rounds.split_off(&self.floor);
    }

    /// The ancestors of `vertex` from round `lowest` up, by round and then by author.
    pub fn ancestors(&self, vertex: &Vertex, lowest: u64) -> Vec<&Vertex> {
        let mut found = Vec::new();
        let mut authors: BTreeSet<_> = vertex.parents.iter().copied().collect();
        for round in (lowest..vertex.slot.round).rev() {
            let slots =
                std::mem::take(&mut authors).into_iter().map(|author| Slot { round, author });
            for ancestor in slots.rev().filter_map(|slot| self.get(slot)) {
                authors.extend(&ancestor.parents);
                found.push(ancestor);
            }
        }
        found.reverse();
        found
    }
}
