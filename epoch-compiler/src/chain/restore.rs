//! Saving the chain at the start of each epoch, and rebuilding it from there or from a later [`save`].

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use certify::{Epoch, EpochCommittee, Sequence, Succession, Verdict};
use log_core::Batch;
use stake::MemberIndex;

use super::snapshot::{self, Snapshot, key};
use super::succession::{Next, oldest_liable};
use super::{Chain, Tip, WideWindow, replay::Replayed, save};
use crate::storage::leaves::{self, Leaves};
use crate::storage::{Beginning, Disk, archive, prune_certificates};
use crate::{ChainId, Error, Genesis, Key, Options, StakeFunction, Table};

/// A recovery goes back to the epoch before the current one, and a crash may tear the latest snapshot.
const SNAPSHOTS_KEPT: u64 = 3;

/// The key of the chain's id. It is the key that the snapshot of epoch 0 would have, and there is no such epoch.
fn id_key() -> Key {
    key(Epoch(0))
}

impl<S: StakeFunction> Chain<S> {
    /// The chain as it is on disk. `seed` keys the window's hash table.
    pub fn restore(
        genesis: &Genesis<S>,
        options: &Options,
        seed: u64,
        now: Duration,
        disk: &mut Disk,
    ) -> Result<Self, Error> {
        let mut chain = Self::new(
            genesis,
            genesis.first_epoch()?.with_signature_cache(options.signature_cache.clone()),
            seed,
        );
        chain.window.share(options.shared_memory.as_ref().map(|shared| shared.ids.clone()));
        chain.claim(disk)?;
        chain.beginning = Beginning::read(disk.store())?;
        chain.relaunches.learn(&archive::relaunches(disk.store())?)?;
        if !chain.load_latest(Epoch(u64::MAX), Sequence(u64::MAX), disk)? {
            if chain.beginning != Beginning::GENESIS {
                return Err(Error::Damaged(key(Epoch(1))));
            }
            chain.save_snapshot(disk, now)?;
        }
        chain.skip_to_save(disk)?;
        match chain.load_window(u64::MAX, disk) {
            // A replay of the whole epoch needs none of that epoch's leaves.
            Err(Error::Damaged(_)) if chain.sequence() > chain.opened.sequence => {
                chain.load_latest(Epoch(u64::MAX), Sequence(u64::MAX), disk)?;
                chain.load_window(u64::MAX, disk)?;
            }
            loaded => loaded?,
        }
        chain.replay_and_mend(now, disk)?;
        // A relaunch that is only told of comes after the whole stored log, or the two do not belong together.
        chain.relaunches.learn(&options.relaunches)?;
        Ok(chain)
    }

    /// Replays the stored log to its end, and writes what a crash has kept from being written.
    fn replay_and_mend(&mut self, now: Duration, disk: &mut Disk) -> Result<(), Error> {
        while let Some(replayed) = self.replay_step(Sequence(u64::MAX), disk)? {
            match replayed {
                Replayed::Segment { trail, closes } => {
                    // The first release stored no trails.
                    if archive::trail(disk.store(), self.sequence())? != Some(trail) {
                        archive::write_trail(disk, self.sequence(), &trail)?;
                    }
                    if closes {
                        self.save_snapshot(disk, now)?;
                    }
                }
                Replayed::NewStart => self.save_snapshot(disk, now)?,
                Replayed::Abandoned => return self.remove_abandoned(disk),
            }
        }
        Ok(())
    }

    /// Loads the ids of the entries back to `anchor` into the window, as far as they are still stored.
    pub fn widen_window(
        &mut self,
        anchor: Option<u64>,
        disk: &Disk,
    ) -> Result<WideWindow<'_, S>, Error> {
        if let Some(anchor) = anchor.filter(|anchor| *anchor < self.floor(self.len())) {
            self.load_window(anchor, disk)?;
        }
        Ok(WideWindow(self))
    }

    /// Checks that the store is this chain's, marks it so if it is new, and clears away an unfinished join.
    pub(super) fn claim(&self, disk: &mut Disk) -> Result<(), Error> {
        if self.is_claimed(disk)? {
            snapshot::clear_unfinished_join(disk)
        } else {
            disk.write(id_key(), &self.id)
        }
    }

    /// Whether the store is marked as this chain's. It is an error if it is another's.
    pub(super) fn is_claimed(&self, disk: &Disk) -> Result<bool, Error> {
        // The signer's record may be there already: it outlives a store that is started afresh.
        let used = !disk.store().keys(Key::span(Table::Segments, 0..=1))?.is_empty();
        match disk.store().read::<ChainId>(id_key())?.intact() {
            Some(id) if id == self.id => Ok(true),
            Some(_) => Err(Error::OtherChain),
            None if used => Err(Error::Damaged(id_key())),
            None => Ok(false),
        }
    }

    /// Makes the epoch that was entered at `now` durable, and removes what is no longer needed: what a recovery has undone,
    /// and the entries of all but the last `retention` epochs.
    pub fn save_opening(
        &mut self,
        now: Duration,
        retention: Option<u64>,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        // The snapshot comes first. After a crash between the two, `restore` removes what was undone.
        self.save_snapshot(disk, now)?;
        if self.previous().is_none() {
            self.remove_abandoned(disk)?;
        }
        retention.map_or(Ok(()), |epochs| self.prune(epochs, disk))
    }

    /// Removes the epoch and the segments that the recovery into the current epoch has undone.
    fn remove_abandoned(&self, disk: &mut Disk) -> Result<(), Error> {
        archive::truncate(disk, self.epoch.number(), self.opened.sequence, self.opened.head.len)
    }

    /// Stores the committee and the snapshot of the epoch that was entered at `now`. The snapshot is of the chain as
    /// it is, so no checkpoint of that epoch may have been committed yet.
    pub fn save_snapshot(&mut self, disk: &mut Disk, now: Duration) -> Result<(), Error> {
        self.entered = now;
        let Tip { sequence, frontier, register, .. } = self.certified.clone();
        let is_relaunched = self.save_relaunch(disk)?;
        self.save_committee(disk)?;
        disk.write(
            key(self.epoch.number()),
            &Snapshot { sequence, frontier, register, entered: now, state: &self.state },
        )?;
        save::remove_saves(None, disk)?;
        let outdated = self.epoch.number().0.saturating_sub(SNAPSHOTS_KEPT);
        // However many numbers a relaunch skips, the snapshot before it stays, so that another can take its place.
        if outdated > 0 && !is_relaunched {
            disk.remove(Key::span(Table::Epochs, 1..=outdated))?;
        }
        Ok(())
    }

    pub(super) fn save_committee(&self, disk: &mut Disk) -> Result<(), Error> {
        archive::write_committee(disk, &self.epoch, self.opened.sequence)
    }

    /// Moves the chain to the start of the latest epoch up to `latest` that opened by checkpoint `last`, and whose snapshot
    /// is whole. Returns false if there is none.
    pub(super) fn load_latest(
        &mut self,
        latest: Epoch,
        last: Sequence,
        disk: &Disk,
    ) -> Result<bool, Error> {
        for key in disk.store().keys(Key::span(Table::Epochs, 1..=latest.0))?.into_iter().rev() {
            let number = Epoch(key.number);
            if let Some(snapshot) = Snapshot::read(disk.store(), number)?
                && snapshot.sequence <= last
            {
                let epoch = self.require_committee(number, disk)?;
                return self.load(epoch, snapshot, disk).map(|()| true);
            }
        }
        Ok(false)
    }

    fn load(
        &mut self,
        epoch: EpochCommittee,
        snapshot: Snapshot<S>,
        disk: &Disk,
    ) -> Result<(), Error> {
        self.relaunches.reach(epoch.number())?;
        let abandoned = |number| {
            snapshot.register.recoveries.contains(&Epoch(number - 1))
                || self.relaunches.skip(Epoch(number))
        };
        let earliest =
            oldest_liable(&snapshot.state, epoch.number()).0.min(epoch.number().0 - 1).max(1);
        let past = (earliest..epoch.number().0).filter(|number| !abandoned(*number));
        self.past = past
            .map(|number| self.require_committee(Epoch(number), disk))
            .collect::<Result<_, _>>()?;
        self.begin_epoch(epoch, snapshot);
        Ok(())
    }

    fn require_committee(&self, epoch: Epoch, disk: &Disk) -> Result<EpochCommittee, Error> {
        let found = archive::committee(disk.store(), epoch, &self.epoch)?;
        found.map(|(committee, _)| committee).ok_or(Error::Damaged(archive::committee_key(epoch)))
    }

    /// Loads the last W entries, and those back to `anchor` as far as they are kept.
    pub(super) fn load_window(&mut self, anchor: u64, disk: &Disk) -> Result<(), Error> {
        let (mut start, floor, mut reversed) = (self.len(), self.floor(self.len()), Vec::new());
        while start > floor.min(anchor) {
            match Leaves::read_longest(disk.store(), start)? {
                Some(leaves) => {
                    start = leaves.start();
                    reversed.push(leaves);
                }
                None if start <= floor && self.beginning != Beginning::GENESIS => break,
                None => return Err(Error::Damaged(leaves::key(start))),
            }
        }
        self.window.load(&reversed);
        Ok(())
    }

    /// Keeps the entries of this many closed epochs, and at least of those that a reboot or a recovery needs.
    fn prune(&mut self, epochs: u64, disk: &mut Disk) -> Result<(), Error> {
        let kept = Epoch(self.epoch.number().0.saturating_sub(epochs.max(SNAPSHOTS_KEPT - 1)));
        let Beginning::At(oldest, _) = self.beginning else { return Ok(()) };
        self.beginning.prune(kept, self.params.window.get(), disk)?;
        // The last pruning was in `oldest` or later, and left no certificates from before that epoch's window.
        let unneeded =
            self.oldest_disputable(oldest)..self.oldest_disputable(self.epoch.number()).min(kept);
        prune_certificates(unneeded, disk)
    }

    /// The new genesis after a fork in `forked`: its `opening`, with the guilty slashed.
    fn new_genesis(
        &self,
        forked: &EpochCommittee,
        guilty: &BTreeSet<MemberIndex>,
        opening: Snapshot<S>,
    ) -> Result<(Snapshot<S>, Succession), Error> {
        let number = forked.number();
        let mut register = Arc::unwrap_or_clone(opening.register);
        guilty
            .iter()
            .filter_map(|member| forked.committee().id(*member))
            .for_each(|id| register.convict((number, *id)));
        register.recoveries.push(number);
        let Next { handover, state, register } =
            self.succeed(forked, number.next(), opening.state, register, self.eligibility())?;
        Ok((Snapshot { state, register, ..opening }, handover.succession))
    }

    /// The epoch that `verdict` opens in place of `forked`, and its new genesis.
    pub(super) fn restarted(
        &self,
        forked: &EpochCommittee,
        verdict: &Verdict,
        opening: Snapshot<S>,
    ) -> Result<(EpochCommittee, Snapshot<S>), Error> {
        let (snapshot, succession) = self.new_genesis(forked, &verdict.accused(), opening)?;
        let epoch = forked
            .restart_unverified(verdict)
            .filter(|_| verdict.restart.as_ref() == Some(&succession));
        Ok((epoch.ok_or(Error::Diverged(snapshot.sequence))?, snapshot))
    }

    /// What would govern the chain if it restarted after a fork in `forked`.
    pub fn restart(
        &self,
        forked: &EpochCommittee,
        guilty: &BTreeSet<MemberIndex>,
        disk: &Disk,
    ) -> Result<Succession, Error> {
        let opening = Snapshot::require(disk.store(), forked.number())?;
        self.new_genesis(forked, guilty, opening).map(|(_, succession)| succession)
    }

    /// Goes back to the new genesis of `verdict`, in memory, and returns the batches that were final since then.
    /// [`save_opening`](Self::save_opening) makes it durable.
    pub fn roll_back(&mut self, verdict: &Verdict, disk: &Disk) -> Result<Vec<Batch>, Error> {
        let forked = self
            .recoverable(verdict.epoch)
            .expect("a restart halts the chain until it is followed");
        let opening = Snapshot::require(disk.store(), verdict.epoch)?;
        let (epoch, snapshot) = self.restarted(forked, verdict, opening)?;
        let mut undone = Vec::new();
        for sequence in snapshot.sequence.next().0..=self.sequence().0 {
            undone.extend(archive::require(disk.store(), Sequence(sequence))?.batches);
        }
        self.drafts.clear();
        self.load(epoch, snapshot, disk)?;
        self.load_window(u64::MAX, disk)?;
        Ok(undone)
    }
}
