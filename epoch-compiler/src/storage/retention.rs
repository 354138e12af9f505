//! Where the stored log begins: after what was pruned, or at the snapshot that the process joined from.
//! Committees, closing certificates and rulings are kept from the genesis on. Other certificates are kept for as long as
//! they could prove a fork that halts.

use std::ops::{Range, RangeInclusive};

use certify::{Epoch, Sequence};
use serde::{Deserialize, Serialize};

use super::{Disk, Key, Records, Table, archive};
use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Beginning {
    /// The entries are there from this epoch on, which opened on this checkpoint.
    At(Epoch, Sequence),
    /// A snapshot is being written, and the store is not to be relied on.
    Joining,
}

/// There is no epoch 0.
fn keys() -> RangeInclusive<Key> {
    Key::at(Table::Epochs, 0, 1)..=Key::at(Table::Epochs, 0, u128::MAX)
}

impl Beginning {
    pub const GENESIS: Self = Self::At(Epoch(1), Sequence(0));

    /// The record is written to a new key each time, so that a crash cannot tear the only copy.
    pub fn read(store: &dyn Records) -> Result<Self, Error> {
        for key in store.keys(keys())?.into_iter().rev() {
            if let Some(beginning) = store.read(key)?.intact() {
                return Ok(beginning);
            }
        }
        Ok(Self::GENESIS)
    }

    pub fn write(self, disk: &mut Disk) -> Result<(), Error> {
        let place = if let Self::At(epoch, _) = self { 1 + u128::from(epoch.0) } else { 1 };
        disk.write(Key::at(Table::Epochs, 0, place), &self)?;
        if place > 1 {
            disk.remove(*keys().start()..=Key::at(Table::Epochs, 0, place - 1))
        } else {
            Ok(())
        }
    }

    /// Marks the store as joining, although it has a log. Any later record is removed in one write, since it would
    /// otherwise be the one that is read.
    pub fn write_joining_over_any(disk: &mut Disk) -> Result<(), Error> {
        Self::Joining.write(disk)?;
        disk.remove(Key::at(Table::Epochs, 0, 2)..=*keys().end())
    }

    pub fn forget(disk: &mut Disk) -> Result<(), Error> {
        disk.remove(keys())
    }

    /// The first checkpoint whose entries are there.
    pub fn first(self) -> Sequence {
        if let Self::At(_, opened) = self { opened.next() } else { Sequence(u64::MAX) }
    }

    /// Drops the entries of the epochs before `kept`, and the ids of all but the last `window` of them.
    pub fn prune(&mut self, kept: Epoch, window: u64, disk: &mut Disk) -> Result<(), Error> {
        let Self::At(oldest, last) = *self else { return Ok(()) };
        let opened = archive::opened(disk.store(), kept)?.filter(|_| kept > oldest);
        let Some(opened) = opened.filter(|opened| *opened > last) else { return Ok(()) };
        let Some(closing) = archive::certificate(disk.store(), opened)? else { return Ok(()) };
        *self = Self::At(kept, opened);
        self.write(disk)?;
        disk.remove(Key::span(Table::LogBatches, 0..=opened.0))?;
        disk.remove(Key::span(
            Table::Leaves,
            0..=closing.checkpoint().head.len.saturating_sub(window),
        ))
    }
}

/// Drops the certificates and trails of these epochs, but for their closings.
pub(crate) fn prune_certificates(epochs: Range<Epoch>, disk: &mut Disk) -> Result<(), Error> {
    let mut last = None;
    for epoch in (epochs.start.0..=epochs.end.0).map(Epoch) {
        let Some(opened) = archive::opened(disk.store(), epoch)? else { continue };
        if let Some(last) = last.replace(opened).filter(|last: &Sequence| opened > last.next()) {
            disk.remove(Key::span(Table::Segments, last.next().0..=opened.0 - 1))?;
        }
    }
    Ok(())
}
