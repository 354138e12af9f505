//! Saving an outbox. The save holds the newest unacknowledged messages and how far each peer has got. Older messages are
//! on disk already, so its size does not grow with what a peer that is down has missed.

use std::collections::{BTreeMap, VecDeque};

use log_core::Digest;
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use super::{Outbox, Run, WINDOW};
use crate::{Error, storage::Disk};

#[derive(Serialize, Deserialize)]
pub(in crate::net::streams) struct SavedOutbox {
    runs: VecDeque<Run>,
    evicted: u64,
    largest_on_disk: usize,
    cursors: BTreeMap<MemberIndex, SavedCursor>,
}

#[derive(Serialize, Deserialize)]
struct SavedCursor {
    acked: u64,
    done: u64,
}

impl Outbox {
    pub fn save(&mut self, disk: &mut Disk) -> Result<SavedOutbox, Error> {
        self.spill(WINDOW, disk)?;
        self.saved = self.evicted;
        let cursors = self.cursors.iter();
        let cursors =
            cursors.map(|(peer, it)| (*peer, SavedCursor { acked: it.acked, done: it.done() }));
        Ok(SavedOutbox {
            runs: self.runs.clone(),
            evicted: self.evicted,
            largest_on_disk: self.largest_on_disk,
            cursors: cursors.collect(),
        })
    }

    /// Makes a new outbox go on from a save. Each stream starts again at its first unacknowledged message, as after a timeout.
    pub fn resume(&mut self, SavedOutbox { runs, evicted, largest_on_disk, cursors }: SavedOutbox) {
        self.size = runs.iter().map(Run::size).sum();
        self.runs = runs;
        self.evicted = evicted;
        self.saved = evicted;
        self.largest_on_disk = largest_on_disk;
        self.dirty = true;
        for (peer, SavedCursor { acked, done }) in cursors {
            if let Some(cursor) = self.cursors.get_mut(&peer) {
                cursor.acked = acked;
                cursor.sent = acked;
                cursor.scanned = done;
            }
        }
    }

    /// Removes the runs that were written after the save, before a replay writes them again. The replay may group the
    /// messages into other runs, and a crash may have kept a run whose inputs never reached the journal.
    pub fn remove_unsaved(&self, disk: &mut Disk) -> Result<(), Error> {
        disk.remove(self.key(self.saved + 1)..=self.key(u64::MAX))
    }

    /// Removes the runs on disk, unless a peer still needs one. Call it only right after a save has been written.
    pub fn remove_acknowledged(&self, disk: &mut Disk) -> Result<(), Error> {
        if self.has_backlog() { Ok(()) } else { disk.remove(self.key(0)..=self.key(self.evicted)) }
    }

    /// The batches that a peer may still fetch. `None` if messages on disk may name more.
    pub fn named_batches(&self) -> Option<impl Iterator<Item = &Digest>> {
        (!self.has_backlog()).then(|| self.runs.iter().flat_map(Run::batches))
    }

    fn has_backlog(&self) -> bool {
        self.done() < self.evicted
    }
}
