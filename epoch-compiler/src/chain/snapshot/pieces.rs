//! Cutting a snapshot into the pieces that a [`Join`](crate::Join) takes.
//!
//! Each is a version byte (1) and a postcard value: how each epoch ended, the state that the last ending commits to,
//! the frontier of its log, and the ids of the last W entries, newest first.

use std::ops::ControlFlow;

use certify::{Epoch, Transition};
use log_core::Frontier;
use serde::{Deserialize, Serialize};

use super::Snapshot;
use crate::chain::succession::encode_state;
use crate::storage::{Beginning, archive, leaves::Leaves};
use crate::{Archive, Error, Genesis, Key, StakeFunction, Table};

pub(super) const VERSION: u8 = 1;
pub(super) const STATE_PER_PIECE: usize = 1 << 20;
const LEAVES_PER_PIECE: usize = 1 << 15;
/// This many ids and kinds always fit a packet. A process that has itself joined may hold longer runs.
pub(crate) const MAX_LEAVES_PER_PIECE: usize = 1 << 18;

#[derive(Serialize, Deserialize)]
pub(crate) enum Piece {
    /// No epoch has closed, so there is nothing to skip.
    Genesis,
    Transition(Box<Transition>),
    /// Under EAAC, how the snapshot's own epoch ended. After that, no recovery goes back further.
    Settled(Box<Transition>),
    /// All but the last are full.
    State(#[serde(with = "log_core::bytes")] Vec<u8>),
    Frontier(Frontier),
    Leaves(Leaves),
}

impl Piece {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![VERSION]).expect("plain data encodes")
    }
}

/// The start of an epoch that no recovery can go back past.
struct Settled<S> {
    epoch: Epoch,
    snapshot: Snapshot<S>,
    /// How the epoch ended, if that is what settles it.
    ending: Option<Transition>,
}

impl Archive<'_> {
    /// Gives `send` the pieces of a snapshot for [`Join`](crate::Join), until it breaks. Under EAAC the snapshot is of the
    /// epoch before the last closed one, since a recovery could still undo that. It gives none if it has no
    /// snapshot and its log does not begin at the genesis.
    pub fn snapshot<S: StakeFunction>(
        &self,
        genesis: &Genesis<S>,
        mut send: impl FnMut(Vec<u8>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let mut refused = |piece: Piece| send(piece.encode()).is_break();
        let Some(Settled { epoch, snapshot, ending }) =
            self.settled::<S>(genesis.params.eaac.is_some())?
        else {
            if Beginning::read(self.store)? == Beginning::GENESIS {
                refused(Piece::Genesis);
            }
            return Ok(());
        };
        let mut ended = Epoch(1);
        while ended < epoch {
            let transition = self
                .transition(ended)?
                .ok_or(Error::Damaged(archive::committee_key(ended.next())))?;
            ended = transition.opens();
            if refused(Piece::Transition(Box::new(transition))) {
                return Ok(());
            }
        }
        if ending.is_some_and(|ending| refused(Piece::Settled(Box::new(ending)))) {
            return Ok(());
        }
        let (state, mut start) =
            (encode_state(&snapshot.state, &snapshot.register)?, snapshot.frontier.len());
        let state = state.chunks(STATE_PER_PIECE).map(|bytes| Piece::State(bytes.into()));
        if state.chain([Piece::Frontier(snapshot.frontier)]).any(&mut refused) {
            return Ok(());
        }
        let (floor, mut reversed, mut count) =
            (start.saturating_sub(genesis.params.window.get()), Vec::new(), 0);
        while start > floor {
            let leaves = Leaves::require(self.store, start)?;
            (start, count) = (leaves.start(), count + leaves.len());
            let (before, horizon) = (leaves.before.clone(), leaves.horizon);
            reversed.push(leaves);
            if count >= LEAVES_PER_PIECE || start <= floor {
                let entries = reversed.iter().rev().flat_map(Leaves::entries);
                let runs = Leaves::new(before, horizon, entries).split(MAX_LEAVES_PER_PIECE);
                if runs.into_iter().rev().map(Piece::Leaves).any(&mut refused) {
                    break;
                }
                (reversed, count) = (Vec::new(), 0);
            }
        }
        Ok(())
    }

    /// The start of the latest epoch after the first that is durable, and that no recovery can go back past.
    fn settled<S: StakeFunction>(&self, eaac: bool) -> Result<Option<Settled<S>>, Error> {
        if Beginning::read(self.store)? == Beginning::Joining {
            return Ok(None);
        }
        for key in self.store.keys(Key::span(Table::Epochs, 2..=u64::MAX))?.into_iter().rev() {
            let epoch = Epoch(key.number);
            let restarted =
                matches!(self.transition(Epoch(epoch.0 - 2))?, Some(Transition::Recovery(_)));
            let undone =
                matches!(self.transition(Epoch(epoch.0 - 1))?, Some(Transition::Recovery(_)));
            let must_have_ended = eaac && !restarted;
            let ending = if must_have_ended { self.transition(epoch)? } else { None };
            if !undone
                && ending.is_some() == must_have_ended
                && let Some(snapshot) = Snapshot::<S>::read(self.store, epoch)?
                && snapshot.sequence <= self.last
            {
                return Ok(Some(Settled { epoch, snapshot, ending }));
            }
        }
        Ok(None)
    }
}
