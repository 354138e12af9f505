//! When the two sides cannot reach each other.
//!
//! A proof halts a process only within the evidence window, and nothing is promised about a fork that stays hidden
//! for longer. So every split ends in time for the sides to compare their logs within that window.

use std::{ops::Range, time::Duration};

use certify::Epoch;
use epoch_compiler::StakeFunction;

use crate::world::World;

/// How long two processes are given to find a fork, in multiples of Δ. It covers the longest wait for a
/// retransmission, and a search of their logs.
pub(in crate::sim) const TIME_TO_COMPARE: u32 = 64;
/// The evidence window has at least this many epochs, however soon stake can leave.
const MIN_WINDOW: u32 = 2;

pub(super) struct Split {
    pub time: Range<Duration>,
    pub shape: Shape,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    TwoSides,
    /// No process reaches any other.
    EveryoneAlone,
}

impl Split {
    pub fn in_two(time: Range<Duration>) -> Self {
        Self { time, shape: Shape::TwoSides }
    }
}

pub(in crate::sim) struct Splits {
    /// In the order in which they were planned. They may overlap, and one that was called off is empty.
    splits: Vec<Split>,
    /// The epochs in the evidence window.
    window: u32,
    time_to_compare: Duration,
    /// The first epoch in which a proof about the attacked epoch no longer halts.
    expiry: Epoch,
    /// From this time on, a process that is not halted could reach that epoch before it has compared logs.
    deadline: Duration,
}

impl Splits {
    pub fn new(world: &World) -> Self {
        Self {
            splits: Vec::new(),
            window: world.genesis.state.evidence_epochs().max(MIN_WINDOW),
            time_to_compare: world.delta() * TIME_TO_COMPARE,
            expiry: Epoch(0),
            deadline: Duration::MAX,
        }
    }

    pub fn is_split(&self, now: Duration) -> bool {
        self.splits.iter().any(|split| split.time.contains(&now))
    }

    pub(super) fn is_everyone_alone(&self, now: Duration) -> bool {
        self.splits
            .iter()
            .any(|split| split.shape == Shape::EveryoneAlone && split.time.contains(&now))
    }

    /// When the last split that is planned ends.
    pub fn end(&self) -> Duration {
        self.splits.iter().map(|split| split.time.end).max().unwrap_or_default()
    }

    pub(super) fn first(&self) -> Option<&Range<Duration>> {
        self.splits.first().map(|split| &split.time)
    }

    pub(super) fn add(&mut self, split: Split) {
        self.splits.push(split);
    }

    /// Notes that `epoch` is the earliest that may fork from now on.
    pub(super) fn attack(&mut self, epoch: Epoch) {
        self.expiry = Epoch(epoch.0 + u64::from(self.window));
    }

    /// Notes that the first correct process has entered `epoch`. Returns the new deadline, if it is still to come.
    pub(super) fn enter(
        &mut self,
        epoch: Epoch,
        now: Duration,
        length: Duration,
    ) -> Option<Duration> {
        let epochs_left = self.expiry.0.saturating_sub(epoch.0) as u32;
        let expires = now.saturating_add(length.saturating_mul(epochs_left));
        self.deadline = expires.saturating_sub(self.time_to_compare);
        (self.deadline > now).then_some(self.deadline)
    }

    /// Whether splits must end, unless every correct process is halted and so stays in its epoch.
    pub(super) fn is_near_expiry(&self, now: Duration) -> bool {
        now >= self.deadline
    }

    pub(super) fn heal_first(&mut self, now: Duration) {
        self.splits.iter_mut().take(1).for_each(|split| cut_short(&mut split.time, now));
    }

    /// Ends the present splits, and calls off those that are planned.
    pub fn heal_all(&mut self, now: Duration) {
        self.splits.iter_mut().for_each(|split| cut_short(&mut split.time, now));
    }

    /// The stretches before `now` in which the network was split, in order.
    pub(super) fn before(&self, now: Duration) -> Vec<Range<Duration>> {
        let mut times: Vec<_> = self.splits.iter().map(|split| split.time.clone()).collect();
        times.iter_mut().for_each(|time| cut_short(time, now));
        times.retain(|time| !time.is_empty());
        times.sort_by_key(|time| time.start);
        times.dedup_by(|later, earlier| {
            let overlaps = later.start <= earlier.end;
            if overlaps {
                earlier.end = earlier.end.max(later.end);
            }
            overlaps
        });
        times
    }
}

fn cut_short(time: &mut Range<Duration>, now: Duration) {
    *time = time.start.min(now)..time.end.min(now);
}
