//! Follows the main log from one epoch to the next.

use std::time::Duration;

use certify::{EpochCommittee, Sequence};
use epoch_compiler::Finalized;

use super::Observer;
use crate::{EpochSummary, Event, world::World};

impl Observer<'_> {
    pub fn closed_epochs(&self) -> u64 {
        self.consistency.epochs().len() as u64 - 1
    }

    pub(super) fn finalized_in_epoch(&self) -> u64 {
        self.transactions.finalized.saturating_sub(self.opened.1)
    }

    /// Times a handover if `finalized` is the first of its epoch, and tells of the epoch if it is the last.
    pub(super) fn follow_epochs(&mut self, at: Duration, finalized: &Finalized) {
        let checkpoint = finalized.segment.certificate.checkpoint();
        let epochs = self.consistency.epochs();
        let epochs = &epochs[..epochs.len() - usize::from(checkpoint.completed())];
        let (epoch, previous) =
            (&epochs[epochs.len() - 1], &epochs[epochs.len().saturating_sub(2)]);
        let before = self.consistency.checkpoint(Sequence(checkpoint.sequence.0 - 1));
        if before
            .is_some_and(|before| before.completed() && before.epoch.next() == checkpoint.epoch)
        {
            self.handovers.record(at.saturating_sub(self.opened.0));
        }
        if let Some(succession) = &finalized.succession {
            self.protocols.insert(checkpoint.epoch.next(), succession.protocol);
            let (protocol, next) =
                (self.protocol(epoch), self.world.protocol(&succession.protocol));
            let summary = EpochSummary {
                epoch: checkpoint.epoch,
                switches_to: (next != protocol).then_some(next),
                members: epoch.committee().size(),
                joined: only_in(epoch, previous, self.world),
                left: only_in(previous, epoch, self.world),
                transactions: self.finalized_in_epoch(),
                latency: std::mem::take(&mut self.transactions.this_epoch).summary(),
            };
            self.tell(Event::Epoch(summary));
            self.record_succession(at);
            self.opened = (at, self.transactions.finalized);
        }
    }

    /// The name of the protocol that the log gives `epoch`.
    pub(super) fn protocol(&self, epoch: &EpochCommittee) -> String {
        let first = self.world.protocols[0].digest();
        self.world.protocol(self.protocols.get(&epoch.number()).unwrap_or(&first))
    }
}

/// The names of the members of `epoch` that are not in `other`.
fn only_in(epoch: &EpochCommittee, other: &EpochCommittee, world: &World) -> Vec<String> {
    let ids = epoch.committee().members().map(|(_, id, _)| id);
    let mut places: Vec<_> = ids.filter(|id| other.committee().member(id).is_none()).collect();
    places.sort_by_key(|id| world.places.get(id));
    places.into_iter().map(|id| world.name(id)).collect()
}
