//! The window: the ids of the latest entries of the log and the drafts, in which the filter looks for repeats.
//!
//! It keeps the ids in order, indexes them with a [`Lookup`], and notes in [`Runs`] which of them are transactions.
//! After a reboot it is rebuilt from the stored [`Leaves`].

use std::{collections::VecDeque, hash::BuildHasher, ops::Range};

use foldhash::fast::FixedState;

use log_core::{Digest, Kind};

use super::{lookup::Lookup, runs::Runs};
use crate::storage::leaves::Leaves;

/// How many ids are prefetched at a time while the hash table is rebuilt.
const PREFETCH_CHUNK: usize = 256;

/// The ids of the entries in a range of positions. The hash table is never iterated, so its seed affects only speed.
/// The seed is secret so that an attacker cannot search for ids that collide.
pub(crate) struct Window {
    start: u64,
    ids: VecDeque<Digest>,
    positions: Lookup,
    runs: Runs,
    hasher: FixedState,
}

impl Window {
    pub fn new(seed: u64) -> Self {
        let (hasher, runs) = (FixedState::with_seed(seed), Runs::default());
        Self { start: 0, ids: VecDeque::new(), positions: Lookup::new(&(0..0)), runs, hasher }
    }

    /// Empties the window and moves it to position `start`. `horizon` is the log's [`horizon`](Runs::horizon) there.
    fn reset(&mut self, start: u64, horizon: u64) {
        self.start = start;
        self.ids.clear();
        self.reindex();
        self.runs = Runs::after(horizon);
    }

    /// The latest position of this id.
    pub fn position(&self, id: &Digest) -> Option<u64> {
        let matches = |position: u64| self.ids[(position - self.start) as usize] == *id;
        self.positions.find(self.hash(id), &self.live(), matches)
    }

    /// Makes it faster to look up and push these ids next.
    pub fn prefetch(&self, ids: impl Iterator<Item = Digest>) {
        self.positions.prefetch(ids.map(|id| self.hash(&id)));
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
        let position = self.start + self.ids.len() as u64;
        self.runs.push(kind, position);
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

    /// Forgets the entries before `position`.
    pub fn forget_before(&mut self, position: u64) {
        let count = position.min(self.live().end).saturating_sub(self.start);
        self.ids.drain(..count as usize);
        self.start += count;
        self.runs.forget_before(self.start);
    }

    /// Forgets the entries from `position` on.
    pub fn truncate(&mut self, position: u64) {
        self.runs.truncate(position);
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
