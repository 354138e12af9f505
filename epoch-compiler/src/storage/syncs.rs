//! When a step must have its writes synced, and how thoroughly.

use super::Disk;

/// What a step asks of the store before its output may leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Needed {
    Nothing,
    /// [`start_journal_sync`](super::BackgroundStore::start_journal_sync) is enough.
    JournalSync,
    FullSync,
}

/// What earlier steps have written and no sync has covered.
#[derive(Default)]
pub(crate) struct Owed {
    wrote: bool,
    signed: bool,
    /// Whether the last sync was only of the journal.
    is_partial: bool,
}

impl Owed {
    pub fn add(&mut self, disk: &Disk) {
        self.wrote |= disk.wrote();
        self.signed |= disk.signed();
    }

    /// Most steps only journal a vote that completes nothing, so writes wait for a step that has output, or for a tick.
    pub fn take(&mut self, has_output: bool, is_tick: bool) -> Needed {
        let is_due = if is_tick { self.wrote || self.is_partial } else { self.wrote && has_output };
        if !is_due {
            return Needed::Nothing;
        }
        let is_partial = !is_tick && !self.signed;
        *self = Self { is_partial, ..Self::default() };
        if is_partial { Needed::JournalSync } else { Needed::FullSync }
    }

    /// Notes that the last sync was a full one after all.
    pub fn note_full_sync(&mut self) {
        self.is_partial = false;
    }
}
