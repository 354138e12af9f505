//! The ids of the latest entries, for finding repeats.

use std::{collections::VecDeque, hash::BuildHasher};

use foldhash::fast::FixedState;
use hashbrown::HashTable;
use log_core::Digest;

/// The ids at a range of positions. Its hash table is never iterated, so its seed changes nothing
/// but speed; it is secret so that nobody can grind ids that collide.
pub(crate) struct Window {
    start: u64,
    ids: VecDeque<Digest>,
    /// The latest position of each id.
    positions: HashTable<u64>,
    hasher: FixedState,
}

impl Window {
    pub fn new(seed: u64) -> Self {
        let hasher = FixedState::with_seed(seed);
        Self { start: 0, ids: VecDeque::new(), positions: HashTable::new(), hasher }
    }

    /// Starts again with `ids`, the first of which is at `start`.
    pub fn reset(&mut self, start: u64, ids: impl IntoIterator<Item = Digest>) {
        self.start = start;
        self.ids.clear();
        self.positions.clear();
        ids.into_iter().for_each(|id| self.push(id));
    }

    pub fn position(&self, id: &Digest) -> Option<u64> {
        let is_it = |position: &u64| self.ids[(position - self.start) as usize] == *id;
        self.positions.find(self.hasher.hash_one(id), is_it).copied()
    }

    pub fn push(&mut self, id: Digest) {
        let position = self.start + self.ids.len() as u64;
        self.ids.push_back(id);
        let at = |position: &u64| &self.ids[(position - self.start) as usize];
        let rehash = |position: &u64| self.hasher.hash_one(at(position));
        self.positions.entry(self.hasher.hash_one(id), |p| *at(p) == id, rehash).insert(position);
    }

    /// Forgets the entries before `position`.
    pub fn forget_before(&mut self, position: u64) {
        while self.start < position
            && let Some(id) = self.ids.pop_front()
        {
            if let Ok(entry) =
                self.positions.find_entry(self.hasher.hash_one(id), |p| *p == self.start)
            {
                entry.remove();
            }
            self.start += 1;
        }
    }

    /// Forgets the entries from `position` on.
    pub fn truncate(&mut self, position: u64) {
        let kept: Vec<_> =
            self.ids.iter().copied().take((position - self.start) as usize).collect();
        self.reset(self.start, kept);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_knows_the_latest_position_of_each_id_in_range() {
        let mut window = Window::new(0);
        window.reset(10, [1, 2, 1, 3].map(|byte| Digest([byte; 32])));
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
}
