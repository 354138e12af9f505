//! Cutting a snapshot into the pieces that a [`Join`](crate::Join) takes.
//!
//! Each piece is a version byte (1) and a postcard value. In order, they hold: how each epoch ended, the state that the
//! last ending commits to, the frontier of the log at that point, and the ids of the last W entries, newest first.

use std::ops::ControlFlow;

use certify::{Certificate, Epoch, EpochId, Transition};
use log_core::Frontier;
use serde::{Deserialize, Serialize};

use super::Snapshot;
use crate::chain::succession::encode_state;
use crate::storage::{Beginning, archive, leaves::Leaves};
use crate::{Archive, Error, Genesis, Key, StakeFunction, Table};

pub(super) const VERSION: u8 = 1;
pub(super) const STATE_PER_PIECE: usize = 1 << 20;
const LEAVES_PER_PIECE: usize = 1 << 15;
/// The ids and kinds of this many entries always fit in a packet. Longer runs are split: a process that has itself
/// joined from a snapshot may have stored some.
pub(crate) const MAX_LEAVES_PER_PIECE: usize = 1 << 18;

#[derive(Serialize, Deserialize)]
pub(crate) enum Piece {
    /// There is no snapshot yet, so the newcomer starts from the genesis.
    Genesis,
    Transition(Box<Transition>),
    /// Under EAAC, how the snapshot's own epoch ended. This shows that no recovery can go back past the snapshot.
    Irreversible(Box<Transition>),
    /// Part of the encoded state. Every part but the last has exactly `STATE_PER_PIECE` bytes.
    State(#[serde(with = "log_core::bytes")] Vec<u8>),
    Frontier(Frontier),
    Leaves(Leaves),
    /// The epoch was ended by the relaunch with this id, at the checkpoint with this certificate. There is no certificate
    /// if the epoch had no checkpoint by then.
    Relaunch(EpochId, Option<Box<Certificate>>),
}

impl Piece {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![VERSION]).expect("plain data encodes")
    }
}

/// The start of an epoch that no recovery can go back past.
struct IrreversibleStart<S> {
    epoch: Epoch,
    snapshot: Snapshot<S>,
    /// How the epoch ended, if that is needed to show that its start is irreversible.
    ending: Option<Transition>,
}

impl Archive<'_> {
    /// Calls `send` with each piece of a snapshot for [`Join`](crate::Join), and stops early if `send` breaks. Under
    /// EAAC the snapshot is one epoch older, since a recovery could still undo the last closed epoch. Nothing is sent
    /// if the store has no snapshot and its log does not begin at the genesis.
    pub fn snapshot<S: StakeFunction>(
        &self,
        genesis: &Genesis<S>,
        mut send: impl FnMut(Vec<u8>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let mut refused = |piece: Piece| send(piece.encode()).is_break();
        let Some(IrreversibleStart { epoch, snapshot, ending }) =
            self.last_irreversible_start::<S>(genesis.params.eaac.is_some())?
        else {
            if Beginning::read(self.store)? == Beginning::GENESIS {
                refused(Piece::Genesis);
            }
            return Ok(());
        };
        let (mut ended, relaunches) = (Epoch(1), self.relaunches()?);
        while ended < epoch {
            let piece = if let Some(relaunch) = relaunches.iter().find(|it| it.ended == ended) {
                ended = relaunch.epoch;
                let last = archive::certificate(self.store, relaunch.sequence)?;
                let last = last.filter(|last| last.checkpoint().epoch == relaunch.ended);
                Piece::Relaunch(relaunch.id(), last.map(Box::new))
            } else {
                let missing = Error::Damaged(archive::committee_key(ended.next()));
                let transition = self.transition(ended)?.ok_or(missing)?;
                ended = transition.opens();
                Piece::Transition(Box::new(transition))
            };
            if refused(piece) {
                return Ok(());
            }
        }
        if ending.is_some_and(|ending| refused(Piece::Irreversible(Box::new(ending)))) {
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
            start = leaves.start();
            count += leaves.len();
            let (before, horizon) = (leaves.before.clone(), leaves.horizon);
            reversed.push(leaves);
            if count >= LEAVES_PER_PIECE || start <= floor {
                let entries = reversed.iter().rev().flat_map(Leaves::entries);
                let runs = Leaves::new(before, horizon, entries).split(MAX_LEAVES_PER_PIECE);
                if runs.into_iter().rev().map(Piece::Leaves).any(&mut refused) {
                    break;
                }
                reversed = Vec::new();
                count = 0;
            }
        }
        Ok(())
    }

    /// Finds the latest epoch, other than the first, whose start is durable and cannot be undone by a recovery.
    fn last_irreversible_start<S: StakeFunction>(
        &self,
        eaac: bool,
    ) -> Result<Option<IrreversibleStart<S>>, Error> {
        if Beginning::read(self.store)? == Beginning::Joining {
            return Ok(None);
        }
        for key in self.store.keys(Key::span(Table::Epochs, 2..=u64::MAX))?.into_iter().rev() {
            let epoch = Epoch(key.number);
            let restarted =
                matches!(self.transition(Epoch(epoch.0 - 2))?, Some(Transition::Recovery(_)));
            let undone =
                matches!(self.transition(Epoch(epoch.0 - 1))?, Some(Transition::Recovery(_)));
            let relaunched = archive::relaunch(self.store, epoch)?.is_some();
            let must_have_ended = eaac && !restarted && !relaunched;
            let ending = if must_have_ended { self.transition(epoch)? } else { None };
            if !undone
                && ending.is_some() == must_have_ended
                && let Some(snapshot) = Snapshot::<S>::read(self.store, epoch)?
                && snapshot.sequence <= self.last
            {
                return Ok(Some(IrreversibleStart { epoch, snapshot, ending }));
            }
        }
        Ok(None)
    }
}
