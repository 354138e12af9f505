//! Joining: starting a new process from a peer's snapshot, so that it need not fetch the whole log.
//!
//! The peer sends the [`pieces`](super::pieces) of the snapshot in order. Every piece is checked against those before
//! it, from the genesis on, so the sender need not be trusted.

use std::{ops::ControlFlow, sync::Arc, time::Duration};

use certify::{Certificate, Checkpoint, Epoch, EpochId, ExtendError, Relaunch, Transition};
use log_core::{Digest, Frontier};

use super::pieces::{Piece, STATE_PER_PIECE, VERSION};
use super::{MAX_STATE, Snapshot};
use crate::chain::{Chain, Opened, register::Register, runs::Runs, succession::digest_of_state};
use crate::decode::{self, Bounds};
use crate::sizes::{Strip, ruling_fits};
use crate::storage::{Beginning, Disk, archive, leaves::Leaves};
use crate::{Error, Genesis, Key, Packet, StakeFunction, Store, Table};

const PIECES_PER_SYNC: usize = 256;

/// Why a snapshot cannot be used. Unless the store has failed, try again from the start with another sender.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JoinError {
    /// The failure is in this process, not in the snapshot.
    #[error(transparent)]
    Local(#[from] Error),
    /// The end of an epoch is not certified.
    #[error("the snapshot does not follow from the genesis: {0}")]
    Transition(#[from] ExtendError),
    /// The snapshot is invalid in some other way.
    #[error("the snapshot {0}")]
    Invalid(&'static str),
    /// The snapshot crosses a relaunch that this process has not been [told of](Join::across).
    #[error("the snapshot crosses relaunch {}, which this process has not been told of", .0.0)]
    Relaunched(EpochId),
}

/// Fills an empty store from a peer's [snapshot](crate::Archive::snapshot). A validator then opens on the store as
/// usual, but has none of the entries from before the snapshot. A store on which a join was not completed counts as
/// empty.
pub struct Join<S> {
    chain: Chain<S>,
    /// The digest of the state that the last transition commits to.
    certified_state: Option<Digest>,
    /// The bytes of that state that have arrived so far.
    state: Vec<u8>,
    /// The frontier of the log before the oldest leaves that have arrived. `None` until the state has been checked.
    before: Option<Frontier>,
    leaves_newest_first: Vec<Leaves>,
    /// Whether the start of the epoch reached so far is known to be beyond the reach of any recovery from a fork.
    irreversible: bool,
    pieces: usize,
}

impl<S: StakeFunction> Join<S> {
    /// Starts a join. Returns `None` if the store is not empty: a validator has been opened on it, or it has already
    /// joined.
    pub fn begin(genesis: &Genesis<S>, store: &mut dyn Store) -> Result<Option<Self>, Error> {
        // This chain's window stays empty, so the seed of its hash table does not matter.
        let (chain, disk) = (Chain::new(genesis, genesis.first_epoch()?, 0), &mut Disk::new(store));
        chain.claim(disk)?;
        if !disk.store().keys(Key::span(Table::Epochs, 1..=u64::MAX))?.is_empty() {
            return Ok(None);
        }
        Beginning::Joining.write(disk)?;
        chain.save_committee(disk)?;
        Ok(Some(Self {
            chain,
            certified_state: None,
            state: Vec::new(),
            before: None,
            leaves_newest_first: Vec::new(),
            irreversible: false,
            pieces: 0,
        }))
    }

    /// Like [`begin`](Self::begin), but first removes the log that the store has. It is for a process that is stranded,
    /// because its snapshot was older than what its peers keep. The signer's record, the keys and the evidence stay.
    ///
    /// Returns `None`, and removes nothing, if the store holds accepted transactions or the proof of a fork. Without its
    /// log the process could not tell which of those transactions are final, and it must not forget a halt.
    pub fn begin_again(genesis: &Genesis<S>, store: &mut dyn Store) -> Result<Option<Self>, Error> {
        let (chain, disk) = (Chain::new(genesis, genesis.first_epoch()?, 0), &mut Disk::new(store));
        chain.claim(disk)?;
        for table in [Table::Pool, Table::Cases] {
            if !disk.store().keys_of(table)?.is_empty() {
                return Ok(None);
            }
        }
        Beginning::write_joining_over_any(disk)?;
        Self::begin(genesis, store)
    }

    /// Tells the join of the chain's [relaunches](crate::Options::relaunches). It then takes only a snapshot that crosses
    /// all of them, and no other.
    pub fn across(mut self, relaunches: &[Relaunch]) -> Result<Self, Error> {
        self.chain.relaunches.learn(relaunches).map(|()| self)
    }

    /// Checks and stores the next piece. `now` is the time by the validator's clock. After the last piece it syncs the
    /// store, and breaks with the epoch in which a validator will open.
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
        let mut done = false;
        let lacks_relaunch = !self.chain.relaunches.ahead.is_empty();
        match (piece, self.before.take()) {
            (Piece::Genesis | Piece::State(_), _) if lacks_relaunch => {
                return Err(JoinError::Invalid("is from before the last relaunch"));
            }
            (Piece::Relaunch(id, last), None) if self.state.is_empty() => {
                self.cross(id, last.as_deref(), disk)?;
            }
            (Piece::Genesis, None) if self.pieces == 0 => {
                clear_unfinished_join(disk)?;
                done = true;
            }
            (Piece::Transition(transition), None) if self.state.is_empty() => {
                self.follow(&transition, disk)?
            }
            (Piece::Irreversible(transition), None) if !self.irreversible => {
                transition.verify(&self.chain.epoch)?;
                self.irreversible = true;
            }
            (Piece::State(bytes), None)
                if self.irreversible
                    && !bytes.is_empty()
                    && self.state.len().is_multiple_of(STATE_PER_PIECE) =>
            {
                if self.state.len() + bytes.len() > MAX_STATE {
                    return Err(JoinError::Invalid("has over 256 MiB of state"));
                }
                self.state.extend(bytes);
            }
            (Piece::Frontier(frontier), None) => self.open(frontier)?,
            (Piece::Leaves(leaves), Some(after)) => {
                let mut frontier = leaves.before.clone();
                frontier.extend(leaves.ids());
                if !leaves.is_well_formed() || frontier != after {
                    return Err(JoinError::Invalid("has ids that are not the log's"));
                }
                self.before = Some(leaves.before.clone());
                self.leaves_newest_first.push(leaves);
            }
            _ => return Err(JoinError::Invalid("has a piece out of turn")),
        }
        if self
            .before
            .as_ref()
            .is_some_and(|before| before.len() <= self.chain.floor(self.chain.len()))
        {
            self.finish(now, disk)?;
            done = true;
        }
        self.pieces += 1;
        if done || self.pieces.is_multiple_of(PIECES_PER_SYNC) {
            store.sync().map_err(Error::from)?;
        }
        Ok(if done {
            ControlFlow::Break(self.chain.epoch.number())
        } else {
            ControlFlow::Continue(self)
        })
    }

    /// Verifies how the current epoch ended, stores that, and moves to the epoch that it opens.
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
        self.chain.epoch = next;
        self.certified_state = Some(succession.state);
        self.irreversible =
            self.chain.params.eaac.is_none() || matches!(transition, Transition::Recovery(_));
        Ok(self.chain.save_committee(disk)?)
    }

    /// Moves to the epoch that the relaunch with this id opens. `last` is the certificate of its checkpoint.
    fn cross(
        &mut self,
        id: EpochId,
        last: Option<&Certificate>,
        disk: &mut Disk,
    ) -> Result<(), JoinError> {
        let chain = &mut self.chain;
        let told = chain.relaunches.ahead.front().filter(|told| told.id() == id);
        let told = told.ok_or(JoinError::Relaunched(id))?;
        let mut opened = chain.opened;
        if let Some(certificate) = last {
            certificate.verify(&chain.epoch).map_err(ExtendError::from)?;
            let Checkpoint { sequence, head, .. } = *certificate.checkpoint();
            opened = Opened { sequence, head };
        }
        let is_there = (opened.sequence, opened.head) == (told.sequence, told.head);
        let next = told.opens(&chain.epoch).filter(|_| is_there);
        let next = next.ok_or(JoinError::Invalid("does not lead to the relaunch"))?;
        last.map_or(Ok(()), |certificate| archive::write_certificate(disk, certificate))?;
        self.certified_state = Some(told.succession.state);
        self.irreversible = true;
        chain.relaunches.reach(next.number())?;
        chain.epoch = next;
        chain.opened = opened;
        chain.save_relaunch(disk)?;
        Ok(chain.save_committee(disk)?)
    }

    /// Checks the state and the log's frontier against what was certified, and starts the epoch from them.
    fn open(&mut self, frontier: Frontier) -> Result<(), JoinError> {
        let encoded = std::mem::take(&mut self.state);
        if self.certified_state != Some(digest_of_state(&encoded))
            || frontier.head() != self.chain.opened.head
        {
            return Err(JoinError::Invalid("has another state or log than is certified"));
        }
        let decoded = decode::take::<(S, Register)>(&encoded, Bounds::STATE);
        let ((state, register), _) =
            decoded.map_err(|_| Error::Diverged(self.chain.opened.sequence))?;
        self.before = Some(frontier.clone());
        let (sequence, register) = (self.chain.opened.sequence, Arc::new(register));
        let opening = Snapshot { sequence, frontier, register, entered: Duration::ZERO, state };
        self.chain.begin_epoch(self.chain.epoch.clone(), opening);
        Ok(())
    }

    /// Checks the kinds of the entries in the window, and writes the records that complete the join.
    fn finish(&mut self, now: Duration, disk: &mut Disk) -> Result<(), JoinError> {
        let (chain, runs) = (&mut self.chain, Runs::of(&self.leaves_newest_first));
        if chain.len() > 0 && runs.digest(chain.floor(chain.len())) != chain.register().window {
            return Err(JoinError::Invalid("mistakes the kinds of entries"));
        }
        for leaves in &mut self.leaves_newest_first {
            leaves.horizon = runs.horizon(leaves.start());
            leaves.write(disk)?;
        }
        chain.save_snapshot(disk, now)?;
        Ok(Beginning::At(chain.epoch.number(), chain.opened.sequence).write(disk)?)
    }
}

/// Removes the records left by a join that was not completed.
pub(crate) fn clear_unfinished_join(disk: &mut Disk) -> Result<(), Error> {
    if Beginning::read(disk.store())? != Beginning::Joining {
        return Ok(());
    }
    use Table::*;
    for table in
        [Epochs, Committees, Segments, LogBatches, Rulings, Relaunches, Leaves, Unconfirmed]
    {
        disk.remove(Key::span(table, 1..=u64::MAX))?;
    }
    Beginning::forget(disk)
}
