//! The window: the ids of the latest entries of the log and the drafts, in which the filter looks for repeats.
//!
//! It keeps the ids in order, indexes them with a [`Lookup`], and notes in [`Runs`] which of them are transactions.
//! After a reboot it is rebuilt from the stored [`Leaves`].

mod shared;

use std::{collections::VecDeque, hash::BuildHasher, ops::Range};

use foldhash::fast::FixedState;

use log_core::{Digest, Kind};

use super::{lookup::Lookup, runs::Runs};
use crate::storage::leaves::Leaves;
pub(crate) use shared::SharedIds;
use shared::SharedPart;

/// How many ids are prefetched at a time while the hash table is rebuilt.
const PREFETCH_CHUNK: usize = 256;

/// The ids and kinds of the entries in a range of positions.
pub(crate) struct Window {
    own: Ids,
    /// In a simulation, the older ids. Otherwise `own` has them all.
    shared: Option<SharedPart>,
    runs: Runs,
}

impl Window {
    pub fn new(seed: u64) -> Self {
        Self { own: Ids::new(seed), shared: None, runs: Runs::default() }
    }

    /// Has an empty window keep its older ids in `shared` from now on.
    pub fn share(&mut self, shared: Option<SharedIds>) {
        self.shared = shared.map(SharedPart::new);
    }

    /// Empties the window and moves it to position `start`. `horizon` is the log's [`horizon`](Runs::horizon) there.
    fn reset(&mut self, start: u64, horizon: u64) {
        self.own.start = start;
        self.own.truncate(start);
        self.shared.iter_mut().for_each(SharedPart::clear);
        self.runs = Runs::after(horizon);
    }

    /// The latest position of this id.
    pub fn position(&self, id: &Digest) -> Option<u64> {
        self.own.position(id, &self.own.live()).or_else(|| self.shared.as_ref()?.position(id))
    }

    /// Makes it faster to look up and push these ids next.
    pub fn prefetch(&self, ids: impl Iterator<Item = Digest>) {
        self.own.prefetch(ids);
    }

    pub fn runs(&self) -> &Runs {
        &self.runs
    }

    /// Replaces the window's contents with these runs of leaves, which are given newest first. If there are none, the
    /// window is left empty at position zero.
    pub fn load(&mut self, reversed: &[Leaves]) {
        let (start, horizon) =
            reversed.last().map_or((0, 0), |oldest| (oldest.start(), oldest.horizon));
        self.reset(start, horizon);
        reversed.iter().rev().flat_map(Leaves::entries).for_each(|(kind, id)| self.push(kind, id));
    }

    pub fn push(&mut self, kind: Kind, id: Digest) {
        self.runs.push(kind, self.own.live().end);
        self.own.push(id);
    }

    /// Forgets the entries before `position`.
    pub fn forget_before(&mut self, position: u64) {
        let position = position.min(self.own.live().end);
        self.own.forget_before(position);
        self.shared.iter_mut().for_each(|shared| shared.forget_before(position));
        self.runs.forget_before(position);
    }

    /// In a simulation, lets the ids before `certified` move to the shared copy. They can then not be truncated.
    pub fn hand_over(&mut self, certified: u64) {
        self.shared.iter_mut().for_each(|shared| shared.take_from(&mut self.own, certified));
    }

    /// Forgets the entries from `position` on.
    pub fn truncate(&mut self, position: u64) {
        self.runs.truncate(position);
        self.own.truncate(position);
    }
}

/// The ids at consecutive positions, with their hash table. That is never iterated, so its seed affects only speed.
/// The seed is secret so that an attacker cannot search for ids that collide.
struct Ids {
    start: u64,
    ids: VecDeque<Digest>,
    positions: Lookup,
    hasher: FixedState,
}

impl Ids {
    fn new(seed: u64) -> Self {
        let hasher = FixedState::with_seed(seed);
        Self { start: 0, ids: VecDeque::new(), positions: Lookup::new(&(0..0)), hasher }
    }

    fn get(&self, position: u64) -> Option<Digest> {
        self.ids.get(position.checked_sub(self.start)? as usize).copied()
    }

    /// The latest position of this id `among` these.
    fn position(&self, id: &Digest, among: &Range<u64>) -> Option<u64> {
        let matches = |position: u64| among.contains(&position) && self.get(position) == Some(*id);
        self.positions.find(self.hash(id), &self.live(), matches)
    }

    fn prefetch(&self, ids: impl Iterator<Item = Digest>) {
        self.positions.prefetch(ids.map(|id| self.hash(&id)));
    }

    fn push(&mut self, id: Digest) {
        if self.ids.len() == self.ids.capacity() {
            // A ring buffer ends up touching all of its capacity, so the default doubling would double resident memory.
            self.ids.reserve_exact(self.ids.len() / 4 + 16);
        }
        self.ids.push_back(id);
        if self.positions.has_room(&self.live()) {
            self.positions.insert(self.hash(&id), &self.live());
        } else {
            self.reindex();
        }
    }

    fn live(&self) -> Range<u64> {
        self.start..self.start + self.ids.len() as u64
    }

    fn hash(&self, id: &Digest) -> u64 {
        self.hasher.hash_one(u128::from_le_bytes(std::array::from_fn(|index| id.0[index])))
    }

    fn reindex(&mut self) {
        self.positions = Lookup::new(&self.live());
        for (id, end) in self.ids.iter().zip(self.start + 1..) {
            let index = (end - 1 - self.start) as usize;
            if index.is_multiple_of(PREFETCH_CHUNK) {
                self.prefetch(self.ids.range(index..).take(PREFETCH_CHUNK).copied());
            }
            self.positions.insert(self.hash(id), &(self.start..end));
        }
    }

    /// `position` must not be past the end.
    fn forget_before(&mut self, position: u64) {
        let count = position.saturating_sub(self.start);
        self.ids.drain(..count as usize);
        self.start += count;
    }

    fn truncate(&mut self, position: u64) {
        self.ids.truncate((position - self.start) as usize);
        self.reindex();
    }
}

#[cfg(test)]
mod tests {
    use log_core::Hasher;

    use super::*;

    #[test]
    fn it_knows_the_latest_position_of_each_id_in_range() {
        let mut window = Window::new(0);
        window.reset(10, 0);
        [1, 2, 1, 3].into_iter().for_each(|byte| window.push(Kind::Client, Digest([byte; 32])));
        let positions =
            |window: &Window| [1, 2, 3].map(|byte| window.position(&Digest([byte; 32])));
        assert_eq!(positions(&window), [Some(12), Some(11), Some(13)]);
        window.forget_before(11);
        assert_eq!(positions(&window), [Some(12), Some(11), Some(13)]);
        window.truncate(12);
        assert_eq!(positions(&window), [None, Some(11), None]);
        window.forget_before(12);
        assert_eq!(positions(&window), [None; 3]);
    }

    #[test]
    fn it_finds_what_a_search_of_its_range_would() {
        let id = |number: u64| Hasher::new("id").number(number).finish();
        // One case crosses 2^48, where the truncated positions in the hash table wrap around.
        for (size, start) in [(1, 0), (5, 0), (40, (1 << 48) - 500), (640, 7)] {
            let (mut window, mut model) = (Window::new(size), VecDeque::new());
            window.reset(start, 0);
            for position in start..start + 3000 {
                let number = (position - start).pow(2) % 1009;
                window.forget_before((position + 1).saturating_sub(size));
                window.push(Kind::Client, id(number));
                model.push_front((position, number));
                model.truncate(size as usize);
                for wanted in [number, model[model.len() - 1].1, position % 1009] {
                    let latest = model.iter().find(|(_, number)| *number == wanted);
                    assert_eq!(window.position(&id(wanted)), latest.map(|(position, _)| *position));
                }
            }
        }
    }

    #[test]
    fn the_horizon_passes_over_system_entries_even_once_they_are_forgotten() {
        use Kind::{Client, System};
        let mut window = Window::new(0);
        window.reset(10, 7);
        for (kind, byte) in [System, Client, Client, System, System, Client].into_iter().zip(0..) {
            window.push(kind, Digest([byte; 32]));
        }
        assert_eq!(
            [10, 11, 12, 13, 15, 16].map(|at| window.runs().horizon(at)),
            [7, 7, 12, 13, 13, 16]
        );
        window.forget_before(14);
        assert_eq!([14, 15, 16].map(|at| window.runs().horizon(at)), [13, 13, 16]);
        window.truncate(15);
        window.push(System, Digest([9; 32]));
        assert_eq!(window.runs().horizon(16), 13);
    }
}
