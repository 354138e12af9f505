//! Which of the latest entries are transactions, and which are system entries.
//!
//! The [`window`](super::window) needs this to tell whether a batch has expired, since only transactions that leave the
//! window expire a batch. A *run* is a range of consecutive positions that all hold transactions.

use std::{collections::VecDeque, ops::Range};

use log_core::{Digest, Hasher, Kind};

use crate::storage::leaves::Leaves;

/// The runs of transactions in a range of positions, oldest first. The last run that starts before the range is kept
/// too, so that the horizon is known throughout the range.
#[derive(Default)]
pub(crate) struct Runs(VecDeque<Range<u64>>);

impl Runs {
    /// The runs of transactions in these leaves, which are given newest first.
    pub fn of(reversed: &[Leaves]) -> Self {
        let Some(oldest) = reversed.last() else { return Self::default() };
        let mut runs = Self::after(oldest.horizon);
        let entries = reversed.iter().rev().flat_map(Leaves::entries);
        entries.zip(oldest.start()..).for_each(|((kind, _), position)| runs.push(kind, position));
        runs
    }

    /// The runs for an empty range of positions that has this [`horizon`](Self::horizon).
    pub fn after(horizon: u64) -> Self {
        Self(horizon.checked_sub(1).map(|last| last..horizon).into_iter().collect())
    }

    /// The position just after the last transaction before `position`, or zero if there is none. Only system entries
    /// lie between the result and `position`. `position` must not have been forgotten.
    pub fn horizon(&self, position: u64) -> u64 {
        let before = self.0.partition_point(|run| run.start < position);
        before.checked_sub(1).map_or(0, |last| self.0[last].end.min(position))
    }

    /// A digest of which entries from `floor` on are transactions, and of the horizon at `floor`. A process that joins
    /// from a snapshot checks the kinds against it. The log's root is not enough for that, because an entry's kind can
    /// be checked against its id only with the payload, which a snapshot lacks.
    pub fn digest(&self, floor: u64) -> Digest {
        let mut hasher = Hasher::new("window");
        hasher.number(self.horizon(floor));
        for run in self.0.iter().filter(|run| run.end > floor) {
            hasher.number(run.start.max(floor)).number(run.end);
        }
        hasher.finish()
    }

    pub fn push(&mut self, kind: Kind, position: u64) {
        match self.0.back_mut() {
            _ if kind == Kind::System => {}
            Some(run) if run.end == position => run.end += 1,
            _ => self.0.push_back(position..position + 1),
        }
    }

    pub fn forget_before(&mut self, position: u64) {
        while self.0.get(1).is_some_and(|next| next.start < position) {
            self.0.pop_front();
        }
    }

    /// Forgets the entries from `position` on.
    pub fn truncate(&mut self, position: u64) {
        self.0.retain_mut(|run| {
            run.end = run.end.min(position);
            run.start < position
        });
    }
}
