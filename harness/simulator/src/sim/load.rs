//! Schedules the transactions of simulated clients, at a steady rate or at the moments likeliest to expose a fault.

use std::time::Duration;

use protocol_kit::internal::random;

use super::{Due, Run};
use crate::Rate;

const DEFAULT_EPOCHS: u64 = 3;

/// Without a rate, an epoch of any length gets a few transactions where they are likeliest to find a
/// fault: just after it opens, just as it closes, and around GST.
impl Run<'_> {
    pub(super) fn start_load(&mut self) {
        match (self.scenario.rate, self.scenario.faults.gst) {
            (Some(_), _) => self.schedule_steady(0),
            (None, Some(gst)) => {
                self.scatter(6, Duration::ZERO, gst);
                self.scatter(2, gst.saturating_sub(self.world.delta() * 8), gst);
            }
            (None, None) => {}
        }
        self.scenario.duration.into_iter().for_each(|end| self.agenda.add(end, Due::Nothing));
    }

    /// Schedules the transaction with this number, if there is a rate.
    pub(super) fn schedule_steady(&mut self, number: u64) {
        if let Some(Rate::PerSecond(rate)) = self.scenario.rate
            && let Some(time) = Duration::from_secs(number).checked_div(rate)
        {
            self.agenda.add(time, Due::Client(Some(number)));
        }
    }

    pub(super) fn load_epoch(&mut self, length: Duration) {
        if self.scenario.rate.is_none() {
            let (now, delta) = (self.now, self.world.delta());
            let end =
                now.saturating_add(length).min(self.scenario.duration.unwrap_or(Duration::MAX));
            self.scatter(2, now, (now + delta * 6).min(end));
            self.scatter(3, now, end);
            self.scatter(3, end, end.saturating_add(delta * 6));
        }
    }

    pub(super) fn scatter(&mut self, count: usize, from: Duration, to: Duration) {
        for _ in 0..count {
            let time = from.saturating_add(random::up_to(&mut self.rng, to.saturating_sub(from)));
            self.agenda.add(time.max(self.now), Due::Client(None));
        }
    }

    /// Whether the load has gone on for as long as was asked.
    pub(super) fn load_is_done(&self) -> bool {
        match self.scenario.duration {
            Some(duration) => self.now >= duration,
            None => {
                let epochs = self.scenario.epochs.map_or(DEFAULT_EPOCHS, |epochs| epochs.get());
                self.observer.closed_epochs() >= epochs.max(self.observer.least_epochs)
                    && self.now >= self.splits.end()
                    && Some(self.now) >= self.scenario.faults.gst
            }
        }
    }
}
