//! Snapshots: the chain as it is at the start of an epoch.
//!
//! A process stores one as each epoch opens, so that it can reboot from there, or go back there after a fork.
//! [`pieces`] cuts a stored one up for a newcomer, and [`join`] checks those pieces and fills the newcomer's store.

mod join;
pub(crate) mod pieces;

use std::{sync::Arc, time::Duration};

use certify::{Epoch, Sequence, Succession};
use log_core::Frontier;
use serde::{Deserialize, Serialize};

use super::register::Register;
use super::succession::{digest_of_state, encode_state};
use crate::storage::{MAX_COUNTED, archive};
use crate::{Error, Key, Records, StakeFunction, Table};
pub(super) use join::clear_unfinished_join;
pub use join::{Join, JoinError};

/// The most state that a newcomer takes. It can check the state only once all of it has arrived, so this limits how much
/// memory a faulty sender can fill.
pub(super) const MAX_STATE: usize = 256 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Snapshot<S> {
    pub sequence: Sequence,
    pub frontier: Frontier,
    pub register: Arc<Register>,
    pub entered: Duration,
    pub state: S,
}

pub(super) fn key(epoch: Epoch) -> Key {
    Key::at(Table::Epochs, epoch.0, 0)
}

impl<S: StakeFunction> Snapshot<S> {
    /// Reads the snapshot of `epoch`. Returns `None` if it is missing or damaged, or if its checkpoint or state is not
    /// the one on which the epoch opened.
    pub fn read(store: &dyn Records, epoch: Epoch) -> Result<Option<Self>, Error> {
        let opened = archive::members(store, epoch)?.map(|(_, opened)| opened);
        let fits = |snapshot: &Self| {
            let counters = snapshot.register.keys.values().map(|(counter, _)| *counter);
            opened.is_none_or(|opened| opened == snapshot.sequence)
                && counters.chain([epoch.0, snapshot.sequence.0]).all(|n| n <= MAX_COUNTED)
        };
        let Some(snapshot) = store.read_if(key(epoch), fits)?.intact() else { return Ok(None) };
        let Some(certified) = succession(store, epoch)? else { return Ok(Some(snapshot)) };
        let state = digest_of_state(&encode_state(&snapshot.state, &snapshot.register)?);
        Ok(Some(snapshot).filter(|_| state == certified.state))
    }

    pub fn require(store: &dyn Records, epoch: Epoch) -> Result<Self, Error> {
        Self::read(store, epoch)?.ok_or(Error::Damaged(key(epoch)))
    }
}

/// The certified succession that governs `epoch`. `None` for the first epoch, which has none, and if a crash came
/// before the record was written.
fn succession(store: &dyn Records, epoch: Epoch) -> Result<Option<Succession>, Error> {
    if let Some(relaunch) = archive::relaunch(store, epoch)? {
        return Ok(Some(relaunch.succession));
    }
    let before = |epochs| Epoch(epoch.0.saturating_sub(epochs));
    if let Some(restart) = archive::ruling(store, before(2))?.and_then(|it| it.verdict.restart) {
        return Ok(Some(restart));
    }
    let Some(closing) = archive::closing(store, before(1))? else { return Ok(None) };
    let succession = archive::succession(store, closing.checkpoint().sequence)?;
    Ok(succession.filter(|it| closing.checkpoint().closing == Some(it.digest())))
}
