//! Which view a replica is in, and when it gives up on it.

use std::{cmp::Reverse, time::Duration};

use quit_enhance::{PermissionedId, Setup};

use crate::config::{Config, NEW_VIEW_TIMEOUT, REQUEST_TIMEOUT};

pub(crate) struct View {
    number: u64,
    stage: Stage,
    /// The view that each replica has said it moved to.
    reached: Vec<u64>,
    fruitless: u32,
}

#[derive(Clone, Copy)]
enum Stage {
    /// Too few have moved here for a timer to run, so a replica that is alone does not run ahead.
    Waiting,
    /// A quorum has moved here since this time, and the new view is awaited.
    Gathered(Duration),
    /// The view started at this time.
    Active(Duration),
}

impl View {
    pub fn new(setup: &Setup) -> Self {
        let reached = vec![0; setup.roster.size()];
        Self { number: 0, stage: Stage::Active(Duration::ZERO), reached, fruitless: 0 }
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn is_active(&self) -> bool {
        matches!(self.stage, Stage::Active(_))
    }

    /// Whether `view` could still be started here.
    pub fn awaits(&self, view: u64) -> bool {
        view > self.number || (view == self.number && !self.is_active())
    }

    pub fn move_to(&mut self, view: u64) {
        (self.number, self.stage) = (view, Stage::Waiting);
        self.fruitless = self.fruitless.saturating_add(1);
    }

    pub fn activate(&mut self, now: Duration) {
        self.stage = Stage::Active(now);
    }

    pub fn note_progress(&mut self) {
        self.fruitless = 0;
    }

    /// Notes that `from` moved to `view`. Returns a later view that a correct replica has reached.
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
        Some(since.saturating_add(delta.saturating_mul(delays * config.slowdown(self.fruitless))))
    }
}
