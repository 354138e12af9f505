//! Taking the stored log of a stopped process back to an earlier checkpoint, for a relaunch.

use std::time::Duration;

use certify::{Epoch, Relaunch, Sequence};

use super::{Chain, replay::Replayed, save};
use crate::storage::{Beginning, Disk, archive};
use crate::{Error, Genesis, Key, StakeFunction, Table};

impl<S: StakeFunction> Chain<S> {
    /// The chain as it was right after checkpoint `last`, before any relaunch there, or else at the end of the stored
    /// log. `None` if the store has no log, or no longer has what that takes. It writes nothing.
    pub fn read_at(
        genesis: &Genesis<S>,
        last: Sequence,
        disk: &Disk,
    ) -> Result<Option<Self>, Error> {
        // No input can reach this chain's window, so the seed of its hash table need not be secret.
        let mut chain = Self::new(genesis, genesis.first_epoch()?, 0);
        chain.beginning = Beginning::read(disk.store())?;
        let has_snapshot = !disk.store().keys(Key::span(Table::Epochs, 1..=u64::MAX))?.is_empty();
        if !chain.is_claimed(disk)? || chain.beginning == Beginning::Joining || !has_snapshot {
            return Ok(None);
        }
        let (kept, later): (Vec<_>, Vec<_>) =
            archive::relaunches(disk.store())?.into_iter().partition(|it| it.sequence < last);
        let latest = later.first().map_or(Epoch(u64::MAX), |first| first.ended);
        chain.relaunches.learn(&kept)?;
        let is_loaded = chain.load_latest(latest, last, disk)?;
        if chain.sequence().next() < chain.beginning.first()
            || (!is_loaded && chain.beginning != Beginning::GENESIS)
        {
            return Ok(None);
        }
        chain.load_window(u64::MAX, disk)?;
        while let Some(Replayed::Segment { .. } | Replayed::NewStart) =
            chain.replay_step(last, disk)?
        {}
        Ok(Some(chain))
    }

    /// Removes all that the store holds beyond this chain. After a crash between any two of the writes, the store still
    /// opens, with the old log or with this one.
    pub fn remove_later(&self, genesis: &Genesis<S>, disk: &mut Disk) -> Result<(), Error> {
        let (current, later) = (self.epoch.number().0, self.epoch.number().next().0..=u64::MAX);
        save::remove_saves(None, disk)?;
        if disk.store().keys(Key::span(Table::Epochs, 1..=current))?.is_empty() {
            Self::new(genesis, genesis.first_epoch()?, 0).save_snapshot(disk, Duration::ZERO)?;
        }
        disk.remove(Key::span(Table::Epochs, later.clone()))?;
        archive::truncate_log(disk, self.sequence(), self.len())?;
        for table in [Table::Relaunches, Table::Committees, Table::Cases] {
            disk.remove(Key::span(table, later.clone()))?;
        }
        disk.remove(Key::span(Table::Rulings, self.first_undone_ruling(disk)?.0..=u64::MAX))?;
        disk.remove(Key::span(Table::Unconfirmed, 0..=u64::MAX))
    }

    /// No stored ruling on this epoch or a later one has led to this chain.
    pub fn first_undone_ruling(&self, disk: &Disk) -> Result<Epoch, Error> {
        let Some(previous) = self.previous() else { return Ok(self.epoch.number()) };
        let ruling = archive::ruling(disk.store(), previous.number())?;
        let restarts = ruling.is_some_and(|ruling| ruling.verdict.restart.is_some());
        Ok(if restarts { previous.number() } else { self.epoch.number() })
    }

    /// Crosses a relaunch that was derived from this very chain, and stores the epoch that it opens.
    pub fn enter_relaunch(
        &mut self,
        relaunch: &Relaunch,
        now: Duration,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        self.relaunches.learn(std::slice::from_ref(relaunch))?;
        self.cross_relaunch()?.expect("the log is at the relaunch's checkpoint");
        self.save_snapshot(disk, now)
    }
}
