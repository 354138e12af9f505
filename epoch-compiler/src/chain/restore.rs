//! Snapshots at the start of each epoch, and rebuilding the chain from them.

use certify::{EpochCommittee, EpochId, Members, Sequence};
use log_core::Frontier;
use serde::{Deserialize, Serialize};

use super::{Adopted, Chain, Tip};
use crate::storage::{Disk, archive};
use crate::{ChainId, Error, Genesis, Key, Options, StakeFunction, Table};

#[derive(Serialize, Deserialize)]
struct Snapshot<S> {
    epoch: EpochId,
    members: Members,
    sequence: Sequence,
    frontier: Frontier,
    state: S,
}

/// The genesis needs no snapshot, so its number holds the chain's id.
fn id_key() -> Key {
    Key::at(Table::Epochs, 0, 0)
}

impl<S: StakeFunction> Chain<S> {
    /// The chain as it is on disk, with a window that also reaches back to `anchor`.
    pub fn restore(
        genesis: &Genesis<S>,
        options: &Options,
        (seed, anchor): (u64, u64),
        disk: &mut Disk,
    ) -> Result<Self, Error> {
        let mut chain = Self::new(genesis, genesis.first_epoch()?, seed);
        chain.claim(disk)?;
        chain.load_snapshot(disk)?;
        chain.epoch = chain.epoch.with_verdicts(options.verdicts.clone());
        chain.window.reset(chain.len(), []);
        while let Some(segment) = archive::read(disk.store(), chain.sequence().next())? {
            if let Adopted::No = chain.adopt(&segment)? {
                return Err(Error::Damaged(archive::key(segment.sequence())));
            }
            if let Some((_, Some(_))) = chain.commit() {
                chain.save_snapshot(disk)?;
            }
            chain.forget();
        }
        chain.load_window(anchor.min(chain.floor(chain.len())), disk)?;
        Ok(chain)
    }

    /// Checks that the store is this chain's, and marks it so if it is new.
    fn claim(&self, disk: &mut Disk) -> Result<(), Error> {
        let used = |table| disk.store().keys(Key::span(table, 0..=1)).map(|keys| !keys.is_empty());
        match disk.store().read::<ChainId>(id_key())?.intact() {
            Some(id) if id == self.id => Ok(()),
            Some(_) => Err(Error::OtherChain),
            None if used(Table::Segments)? || used(Table::Signer)? => Err(Error::Damaged(id_key())),
            None => disk.write(id_key(), &self.id),
        }
    }

    /// Call it between the closing of one epoch and the first commit of the next. It keeps the snapshot
    /// before, in case a crash tears this one.
    pub fn save_snapshot(&self, disk: &mut Disk) -> Result<(), Error> {
        let snapshot = Snapshot {
            epoch: self.epoch.id(),
            members: self.epoch.members().clone(),
            sequence: self.certified.sequence,
            frontier: self.certified.frontier.clone(),
            state: &self.state,
        };
        let number = self.epoch.epoch().0;
        disk.write(Key::at(Table::Epochs, number, 0), &snapshot)?;
        disk.remove(Key::span(Table::Epochs, 1..=number.saturating_sub(2).max(1)))
    }

    fn load_snapshot(&mut self, disk: &Disk) -> Result<(), Error> {
        for key in disk.store().keys(Key::span(Table::Epochs, 1..=u64::MAX))?.into_iter().rev() {
            if let Some(snapshot) = disk.store().read::<Snapshot<S>>(key)?.intact() {
                let Snapshot { epoch, members, sequence, frontier, state } = snapshot;
                self.epoch = EpochCommittee::new(certify::Epoch(key.number), epoch, members);
                (self.opened, self.state) = ((sequence, frontier.head()), state);
                self.certified =
                    Tip { sequence, frontier, finishers: self.epoch.committee().tally() };
                break;
            }
        }
        Ok(())
    }

    fn load_window(&mut self, from: u64, disk: &Disk) -> Result<(), Error> {
        let (mut start, mut sequence, mut reversed) = (self.len(), self.sequence(), Vec::new());
        while start > from {
            let ids: Vec<_> = archive::expect(disk.store(), sequence)?.ids().collect();
            start = start
                .checked_sub(ids.len() as u64)
                .ok_or(Error::Damaged(archive::key(sequence)))?;
            reversed.extend(ids.into_iter().rev());
            sequence.0 -= 1;
        }
        self.window.reset(start, reversed.into_iter().rev());
        Ok(())
    }
}
