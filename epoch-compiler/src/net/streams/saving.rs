//! Saving the streams with the inner protocol. Of an inbox only the position is saved, since the messages that wait in it
//! have not been acknowledged and will come again.

use std::collections::{BTreeMap, BTreeSet};

use log_core::Digest;
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use super::{Ends, Streams, outbox::SavedOutbox};
use crate::{Error, storage::Disk};

#[derive(Serialize, Deserialize)]
pub(crate) struct SavedStreams {
    outboxes: BTreeMap<MemberIndex, SavedOutbox>,
    /// The number of the last message that was taken from each inbox.
    taken: BTreeMap<Ends, u64>,
}

impl Streams {
    pub fn save(&mut self, disk: &mut Disk) -> Result<SavedStreams, Error> {
        let outboxes =
            self.outboxes.iter_mut().map(|(seat, outbox)| Ok((*seat, outbox.save(disk)?)));
        Ok(SavedStreams {
            outboxes: outboxes.collect::<Result<_, Error>>()?,
            taken: self.inboxes.iter().map(|(ends, inbox)| (*ends, inbox.taken())).collect(),
        })
    }

    /// Makes new streams, of the same members, go on from a save.
    pub fn resume(&mut self, SavedStreams { outboxes, taken }: SavedStreams) {
        for (seat, saved) in outboxes {
            self.outboxes.entry(seat).and_modify(|outbox| outbox.resume(saved));
        }
        taken.into_iter().for_each(|(ends, number)| self.skip_to(ends, number));
    }

    /// Removes the messages on disk that a replay of the journal makes again.
    pub fn remove_unsaved(&self, disk: &mut Disk) -> Result<(), Error> {
        self.outboxes.values().try_for_each(|outbox| outbox.remove_unsaved(disk))
    }

    /// Removes the messages on disk that the save which has just been written does not need.
    pub fn remove_acknowledged(&self, disk: &mut Disk) -> Result<(), Error> {
        self.outboxes.values().try_for_each(|outbox| outbox.remove_acknowledged(disk))
    }

    /// The batches that are named by a message which a peer has not acknowledged, or which waits for the protocol. `None`
    /// if such a message is on disk, since finding out would then cost more the longer a peer has been away.
    pub fn named_batches(&self) -> Option<BTreeSet<Digest>> {
        let mut named = BTreeSet::new();
        for outbox in self.outboxes.values() {
            named.extend(outbox.named_batches()?);
        }
        for inbox in self.inboxes.values() {
            named.extend(inbox.named_batches()?);
        }
        Some(named)
    }
}
