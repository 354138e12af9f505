//! Starting from a snapshot of the last closed epoch, in place of the whole log.
//!
//! Every piece is checked against those before it, so the sender need not be trusted.

use std::{ops::ControlFlow, sync::Arc, time::Duration};

use certify::{Checkpoint, Epoch, ExtendError, Transition};
use log_core::{Digest, Frontier};

use super::Snapshot;
use super::pieces::{Piece, STATE_PER_PIECE, VERSION};
use crate::chain::{Chain, Opened, register::Register, runs::Runs, succession::digest_of_state};
use crate::sizes::{Strip, ruling_fits};
use crate::storage::{Beginning, Disk, archive, leaves::Leaves};
use crate::{Error, Genesis, Key, Packet, StakeFunction, Store, Table};

/// The state is checked only once it is whole, so a sender can make a process hold this much.
const MAX_STATE: usize = 256 << 20;
const PIECES_PER_SYNC: usize = 256;

/// Why a snapshot cannot be used. Unless the store has failed, begin again with another sender.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JoinError {
    /// The fault is this process's.
    #[error(transparent)]
    Local(#[from] Error),
    /// The end of an epoch is not certified.
    #[error("the snapshot does not follow from the genesis: {0}")]
    Transition(#[from] ExtendError),
    /// Anything else.
    #[error("the snapshot {0}")]
    Invalid(&'static str),
}

/// Fills an empty store from a peer's [snapshot](crate::Archive::snapshot). A validator then opens on it as usual, and
/// has no entries from before it. A store on which this was not completed counts as empty.
pub struct Join<S> {
    chain: Chain<S>,
    /// The digest of the state that the last transition commits to, and the bytes so far.
    state: (Option<Digest>, Vec<u8>),
    /// Once the state is whole, the log before the leaves so far.
    before: Option<Frontier>,
    reversed: Vec<Leaves>,
    /// Whether no recovery can go back past the start of the epoch so far.
    settled: bool,
    pieces: usize,
}

impl<S: StakeFunction> Join<S> {
    /// `None` if a validator has been opened on this store, or it has joined already.
    pub fn begin(genesis: &Genesis<S>, store: &mut dyn Store) -> Result<Option<Self>, Error> {
        // Its window stays empty, so the seed does not matter.
        let (chain, disk) = (Chain::new(genesis, genesis.first_epoch()?, 0), &mut Disk::new(store));
        chain.claim(disk)?;
        if !disk.store().keys(Key::span(Table::Epochs, 1..=u64::MAX))?.is_empty() {
            return Ok(None);
        }
        Beginning::Joining.write(disk)?;
        chain.save_committee(disk)?;
        Ok(Some(Self {
            chain,
            state: (None, Vec::new()),
            before: None,
            reversed: Vec::new(),
            settled: false,
            pieces: 0,
        }))
    }

    /// Takes the next piece, at the time `now` by the validator's clock. Breaks with the epoch that the
    /// store is in, once that is durable.
    pub fn take(
        mut self,
        piece: &[u8],
        now: Duration,
        store: &mut dyn Store,
    ) -> Result<ControlFlow<Epoch, Self>, JoinError> {
        if piece.len() > Packet::MAX_SIZE {
            return Err(JoinError::Invalid("has a piece of over 10 MiB"));
        }
        let piece =
            piece.strip_prefix(&[VERSION]).ok_or(JoinError::Invalid("is of another version"))?;
        let piece =
            postcard::from_bytes(piece).map_err(|_| JoinError::Invalid("does not decode"))?;
        let disk = &mut Disk::new(store);
        let mut whole = false;
        match (piece, self.before.take()) {
            (Piece::Genesis, None) if self.pieces == 0 => {
                clear_unfinished_join(disk)?;
                whole = true;
            }
            (Piece::Transition(transition), None) if self.state.1.is_empty() => {
                self.follow(&transition, disk)?
            }
            (Piece::Settled(transition), None) if !self.settled => {
                transition.verify(&self.chain.epoch)?;
                self.settled = true;
            }
            (Piece::State(bytes), None)
                if self.settled
                    && !bytes.is_empty()
                    && self.state.1.len().is_multiple_of(STATE_PER_PIECE) =>
            {
                if self.state.1.len() + bytes.len() > MAX_STATE {
                    return Err(JoinError::Invalid("has over 256 MiB of state"));
                }
                self.state.1.extend(bytes);
            }
            (Piece::Frontier(frontier), None) => self.open(frontier)?,
            (Piece::Leaves(leaves), Some(after)) => {
                let mut frontier = leaves.before.clone();
                frontier.extend(leaves.ids());
                if !leaves.is_well_formed() || frontier != after {
                    return Err(JoinError::Invalid("has ids that are not the log's"));
                }
                self.before = Some(leaves.before.clone());
                self.reversed.push(leaves);
            }
            _ => return Err(JoinError::Invalid("has a piece out of turn")),
        }
        if self
            .before
            .as_ref()
            .is_some_and(|before| before.len() <= self.chain.floor(self.chain.len()))
        {
            self.finish(now, disk)?;
            whole = true;
        }
        self.pieces += 1;
        if whole || self.pieces.is_multiple_of(PIECES_PER_SYNC) {
            store.sync().map_err(Error::from)?;
        }
        Ok(if whole {
            ControlFlow::Break(self.chain.epoch.number())
        } else {
            ControlFlow::Continue(self)
        })
    }

    fn follow(&mut self, transition: &Transition, disk: &mut Disk) -> Result<(), JoinError> {
        let (next, succession) = transition.verify(&self.chain.epoch)?;
        match transition {
            Transition::Closing { certificate, .. } => {
                let Checkpoint { sequence, head, .. } = *certificate.checkpoint();
                self.chain.opened = Opened { sequence, head };
                archive::write_closing(disk, certificate, succession)?;
            }
            Transition::Recovery(ruling) => {
                let ruling = ruling.clone().stripped();
                if !ruling_fits(&ruling) {
                    return Err(JoinError::Invalid("has a ruling that is too large to pass on"));
                }
                archive::write_ruling(disk, &ruling)?;
            }
        }
        (self.chain.epoch, self.state.0) = (next, Some(succession.state));
        self.settled =
            self.chain.params.eaac.is_none() || matches!(transition, Transition::Recovery(_));
        Ok(self.chain.save_committee(disk)?)
    }

    fn open(&mut self, frontier: Frontier) -> Result<(), JoinError> {
        let encoded = std::mem::take(&mut self.state.1);
        if self.state.0 != Some(digest_of_state(&encoded))
            || frontier.head() != self.chain.opened.head
        {
            return Err(JoinError::Invalid("has another state or log than is certified"));
        }
        let decoded = postcard::from_bytes::<(S, Register)>(&encoded);
        let (state, register) = decoded.map_err(|_| Error::Diverged(self.chain.opened.sequence))?;
        self.before = Some(frontier.clone());
        let (sequence, register) = (self.chain.opened.sequence, Arc::new(register));
        let opening = Snapshot { sequence, frontier, register, entered: Duration::ZERO, state };
        self.chain.begin_epoch(self.chain.epoch.clone(), opening);
        Ok(())
    }

    fn finish(&mut self, now: Duration, disk: &mut Disk) -> Result<(), JoinError> {
        let (chain, runs) = (&mut self.chain, Runs::of(&self.reversed));
        if chain.len() > 0 && runs.digest(chain.floor(chain.len())) != chain.register().window {
            return Err(JoinError::Invalid("mistakes the kinds of entries"));
        }
        for leaves in &mut self.reversed {
            leaves.horizon = runs.horizon(leaves.start());
            leaves.write(disk)?;
        }
        chain.save_snapshot(disk, now)?;
        Ok(Beginning::At(chain.epoch.number(), chain.opened.sequence).write(disk)?)
    }
}

/// Removes what a join that was not completed has left.
pub(crate) fn clear_unfinished_join(disk: &mut Disk) -> Result<(), Error> {
    if Beginning::read(disk.store())? != Beginning::Joining {
        return Ok(());
    }
    for table in [Table::Epochs, Table::Committees, Table::Segments, Table::Rulings, Table::Leaves]
    {
        disk.remove(Key::span(table, 1..=u64::MAX))?;
    }
    Beginning::forget(disk)
}
