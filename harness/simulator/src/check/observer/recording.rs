//! Puts what the observer knows on the timeline, if the run has one.

use std::time::Duration;

use certify::Epoch;
use stake::Mapping;

use super::Observer;
use crate::timeline::{Committee, Point, Role, Standing, Timeline};

impl<'a> Observer<'a> {
    /// Sets the timeline to record on. Call it before the run starts.
    pub fn record_on(&mut self, timeline: Option<&'a mut Timeline>) {
        self.timeline = timeline;
        self.record_succession(Duration::ZERO);
    }

    /// Records that the main log has entered a new epoch. Call it before `opened` is updated, since it still needs
    /// the previous epoch's figures.
    pub(super) fn record_succession(&mut self, at: Duration) {
        let Some(timeline) = self.timeline.take() else { return };
        let epoch = self.consistency.log().epoch();
        let committee = epoch.committee();
        let total = committee.thresholds().total().0 as f64;
        let shares = committee.members().filter_map(|(_, id, weight)| {
            Some((*self.world.places.get(id)?, weight.0 as f64 / total))
        });
        let committee = Committee {
            protocol: self.protocol(epoch),
            tickets: matches!(committee.mapping(), Mapping::Tickets(_)),
            shares: shares.collect(),
        };
        timeline.epochs.close(self.finalized_in_epoch());
        timeline.epochs.open(epoch.number(), at, committee);
        self.timeline = Some(timeline);
    }

    /// Records that a recovery has taken the log back to where `epoch` opened.
    pub(super) fn record_recovery(&mut self, epoch: Epoch, at: Duration) {
        self.timeline.iter_mut().for_each(|timeline| timeline.epochs.undo(epoch));
        self.record_succession(at);
    }

    /// Completes the timeline with what is known only once the run has ended.
    pub fn record_end(&mut self, end: Duration, gst: Duration) {
        let Some(timeline) = self.timeline.take() else { return };
        let cast = self.world.actors.iter().map(|actor| Role {
            name: actor.full_name.clone(),
            standing: match actor.faulty {
                _ if self.accountability.is_accused(&actor.identity.id) => Standing::Guilty,
                true => Standing::Faulty,
                false => Standing::Correct,
            },
        });
        timeline.cast = cast.collect();
        timeline.forks = self.accountability.history(self.world);
        timeline.epochs.close(self.finalized_in_epoch());
        for submitted in self.transactions.unfinished() {
            timeline.unfinished.add(Point { submitted, latency: end.saturating_sub(submitted) });
        }
        (timeline.delta, timeline.gst) = (self.world.delta(), gst);
        timeline.finish(end);
    }
}
