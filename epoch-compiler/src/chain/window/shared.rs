//! One copy of the older ids for all the processes of a simulation, whose windows would otherwise take 50 MB each.
//!
//! A window hands an id over only if the shared copy has the very same one at that position, or ends just before it. It
//! then searches only the positions that it has handed over. So it answers exactly as it would have alone, whatever the
//! other processes do, and one whose log has forked simply keeps its own ids.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use log_core::Digest;

use super::Ids;

/// A window hands its certified ids over once it has this many. Shorter logs and smaller windows share nothing.
const HAND_OVER_AT: u64 = 4096;

/// The ids of one log from its start, which several processes share. Clones share the same ids.
#[derive(Clone)]
pub(crate) struct SharedIds(Arc<Mutex<Ids>>);

impl Default for SharedIds {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Ids::new(0))))
    }
}

impl SharedIds {
    fn lock(&self) -> MutexGuard<'_, Ids> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The part of one window that it has handed over.
pub(super) struct SharedPart {
    ids: SharedIds,
    /// Its positions. Unless it is empty, it ends where the window's own ids start.
    range: Range<u64>,
}

impl SharedPart {
    pub fn new(ids: SharedIds) -> Self {
        Self { ids, range: 0..0 }
    }

    pub fn position(&self, id: &Digest) -> Option<u64> {
        if self.range.is_empty() { None } else { self.ids.lock().position(id, &self.range) }
    }

    /// Takes over the ids of `own` before position `end`, as far as they match the shared ones.
    pub fn take_from(&mut self, own: &mut Ids, end: u64) {
        if end < own.start.saturating_add(HAND_OVER_AT) {
            return;
        }
        let (mut shared, mut next) = (self.ids.lock(), own.start);
        while let Some(id) = own.get(next).filter(|_| next < end) {
            if shared.live().end == next {
                shared.push(id);
            } else if shared.get(next) != Some(id) {
                break;
            }
            next += 1;
        }
        if next > own.start {
            self.range = if self.range.is_empty() { own.start } else { self.range.start }..next;
            own.forget_before(next);
            own.ids.shrink_to_fit();
            own.reindex();
        }
    }

    pub fn forget_before(&mut self, position: u64) {
        self.range.start = self.range.start.max(position);
    }

    pub fn clear(&mut self) {
        self.range = 0..0;
    }
}

#[cfg(test)]
mod tests {
    use log_core::{Hasher, Kind};

    use super::*;
    use crate::chain::window::Window;

    #[test]
    fn windows_that_share_their_ids_keep_few_and_answer_as_they_would_alone() {
        const SIZE: u64 = 3 * HAND_OVER_AT;
        // Ids repeat both within a window and beyond it, and each log forks from the first at a position of its own.
        let id = |position: u64, fork: u64| {
            let branch = if position < fork { 0 } else { fork };
            Hasher::new("id").number(branch).number(position.pow(2) % 30_011).finish()
        };
        let (shared, len) = (SharedIds::default(), 3 * SIZE);
        for fork in [u64::MAX, u64::MAX, 2 * SIZE + 7, 5] {
            let (mut alone, mut sharing) = (Window::new(1), Window::new(2));
            sharing.share(Some(shared.clone()));
            for position in 0..len {
                for window in [&mut alone, &mut sharing] {
                    window.push(Kind::Client, id(position, fork));
                    // The last ten entries are drafts.
                    let certified = position.saturating_sub(10);
                    window.forget_before(certified.saturating_sub(SIZE));
                    window.hand_over(certified);
                }
                for wanted in [position, position + 1, position / 2, position.saturating_sub(SIZE)]
                {
                    for wanted in [id(wanted, fork), id(wanted, u64::MAX)] {
                        assert_eq!(sharing.position(&wanted), alone.position(&wanted));
                    }
                }
            }
            let kept = sharing.own.ids.len() as u64;
            assert_eq!(kept <= HAND_OVER_AT + 11, fork == u64::MAX, "it keeps {kept} ids");
            sharing.load(&[]);
            assert_eq!(sharing.position(&id(len - SIZE / 2, fork)), None);
        }
    }
}
