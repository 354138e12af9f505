//! Which view a replica is in, and when it gives up on it.
//!
//! This module only tracks the views and computes the timeout. The [`replica`](crate::replica) sends the view changes,
//! and [`view_changes`](crate::view_changes) collects them.

use std::{cmp::Reverse, time::Duration};

use quit_enhance::{PermissionedId, Setup};
use serde::{Deserialize, Serialize};

use crate::config::{Config, NEW_VIEW_TIMEOUT, REQUEST_TIMEOUT};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct View {
    number: u64,
    stage: Stage,
    /// For each replica, the highest view that it has said it moved to.
    reached: Vec<u64>,
    /// How many view changes there have been since this replica last executed a block. The timeouts grow with it.
    fruitless_views: u32,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Stage {
    /// Less than a quorum has moved to this view. No timer runs yet, so that a replica on its own does not race through
    /// views.
    Waiting,
    /// A quorum had moved to this view at this time, and the primary's new-view message has not arrived yet.
    Gathered(Duration),
    /// The view started at this time.
    Active(Duration),
}

impl View {
    pub fn new(setup: &Setup) -> Self {
        let reached = vec![0; setup.roster.size()];
        Self { number: 0, stage: Stage::Active(Duration::ZERO), reached, fruitless_views: 0 }
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn is_active(&self) -> bool {
        matches!(self.stage, Stage::Active(_))
    }

    /// Whether this replica could still start `view`: it is a later view, or the current one and not started yet.
    pub fn awaits(&self, view: u64) -> bool {
        view > self.number || (view == self.number && !self.is_active())
    }

    pub fn move_to(&mut self, view: u64) {
        self.number = view;
        self.stage = Stage::Waiting;
        self.fruitless_views = self.fruitless_views.saturating_add(1);
    }

    pub fn activate(&mut self, now: Duration) {
        self.stage = Stage::Active(now);
    }

    pub fn note_progress(&mut self) {
        self.fruitless_views = 0;
    }

    /// Notes that `from` moved to `view`. Returns a later view for this replica to join, if replicas with more than f
    /// of the weight, and so some correct one, have reached it.
    pub fn hear(
        &mut self,
        from: PermissionedId,
        view: u64,
        setup: &Setup,
        now: Duration,
    ) -> Option<u64> {
        let reached = self.reached.get_mut(from.index())?;
        *reached = view.max(*reached);
        let thresholds = setup.roster.thresholds();
        if matches!(self.stage, Stage::Waiting)
            && self.reached_by(thresholds.quorum().0, setup).is_some()
        {
            self.stage = Stage::Gathered(now);
        }
        self.reached_by(thresholds.faulty().0 + 1, setup).filter(|view| *view > self.number)
    }

    /// The latest view, from the current one on, that this much weight has reached.
    fn reached_by(&self, weight: u128, setup: &Setup) -> Option<u64> {
        let views =
            self.reached.iter().zip(setup.roster.ids()).filter(|(view, _)| **view >= self.number);
        let mut views: Vec<_> = views.map(|(view, id)| (Reverse(*view), id)).collect();
        views.sort_unstable();
        let mut sum = 0;
        views.into_iter().find_map(|(Reverse(view), id)| {
            sum += setup.roster.weight(id).0;
            (sum >= weight).then_some(view)
        })
    }

    /// When to give up on this view, given when the oldest waiting batch arrived.
    pub fn deadline(
        &self,
        oldest: Option<Duration>,
        config: &Config,
        delta: Duration,
    ) -> Option<Duration> {
        let (since, delays) = match self.stage {
            Stage::Waiting => return None,
            Stage::Gathered(since) => (since, NEW_VIEW_TIMEOUT),
            Stage::Active(since) => (since.max(oldest?), REQUEST_TIMEOUT),
        };
        Some(
            since.saturating_add(
                delta.saturating_mul(delays * config.slowdown(self.fruitless_views)),
            ),
        )
    }
}
