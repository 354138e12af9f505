//! The relaunches of a chain: those that this log has crossed, and those that it has been told of and has yet to reach.
//!
//! [`relaunch`](crate::relaunch) makes a new one. Every process that has the log up to its checkpoint derives it again
//! as it crosses, so a relaunch can change nothing but what its terms say.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use certify::{Checkpoint, Epoch, EpochId, PublicKey, Relaunch, Sequence, ValidatorId};
use log_core::ConsistencyProof;

use super::succession::Next;
use super::{Chain, eligibility::Eligibility, snapshot::Snapshot};
use crate::storage::{Disk, archive};
use crate::{ChainRules, Error, StakeFunction, Warning};

/// A relaunch skips at most this many epochs, since pruning looks at each of their numbers.
pub(crate) const MAX_SKIPPED: u64 = 100_000;

pub(crate) struct Relaunches {
    /// Oldest first.
    pub crossed: Vec<Relaunch>,
    pub ahead: VecDeque<Relaunch>,
    pub last_crossed_id: Option<EpochId>,
    /// The rules of the last that was crossed, or else of the genesis.
    rules: ChainRules,
}

/// What the operators choose. The rest of a [`Relaunch`] follows from the log.
pub(crate) struct Terms {
    pub epoch: Epoch,
    pub excluded: BTreeSet<ValidatorId>,
    pub keys: BTreeMap<ValidatorId, PublicKey>,
    pub rules: ChainRules,
}

pub(crate) fn rules_of(relaunch: &Relaunch) -> Result<ChainRules, Error> {
    let rules = postcard::from_bytes::<ChainRules>(&relaunch.rules).ok();
    rules.filter(|rules| rules.version() <= 2).ok_or(Error::UnknownRules(relaunch.id()))
}

/// The first of `relaunches` whose log includes the checkpoint with this number.
pub(crate) fn first_from<'a>(
    relaunches: impl IntoIterator<Item = &'a Relaunch>,
    sequence: Sequence,
) -> Option<&'a Relaunch> {
    relaunches.into_iter().find(|relaunch| sequence <= relaunch.sequence)
}

fn off(relaunch: &Relaunch) -> Error {
    Error::OffRelaunch { id: relaunch.id(), sequence: relaunch.sequence }
}

impl Relaunches {
    pub fn new(genesis: ChainRules) -> Self {
        Self { crossed: Vec::new(), ahead: VecDeque::new(), last_crossed_id: None, rules: genesis }
    }

    /// Adds those of `told` that are not known yet. Each must come after all that are.
    pub fn learn(&mut self, told: &[Relaunch]) -> Result<(), Error> {
        for relaunch in told {
            if self.crossed.iter().chain(&self.ahead).any(|known| known == relaunch) {
                continue;
            }
            let follows =
                |last: &Relaunch| last.epoch <= relaunch.ended && last.sequence < relaunch.sequence;
            let skipped = relaunch.epoch.0.saturating_sub(relaunch.ended.next().0);
            if !self.last().is_none_or(follows) || !(1..=MAX_SKIPPED).contains(&skipped) {
                return Err(off(relaunch));
            }
            rules_of(relaunch)?;
            self.ahead.push_back(relaunch.clone());
        }
        Ok(())
    }

    /// Counts every relaunch up to `epoch` as crossed.
    pub fn reach(&mut self, epoch: Epoch) -> Result<(), Error> {
        while self.ahead.front().is_some_and(|next| next.epoch <= epoch)
            && let Some(next) = self.ahead.pop_front()
        {
            self.rules = rules_of(&next)?;
            self.last_crossed_id = Some(next.id());
            self.crossed.push(next);
        }
        Ok(())
    }

    /// The latest that is known, crossed or not.
    pub fn last(&self) -> Option<&Relaunch> {
        self.ahead.back().or(self.crossed.last())
    }

    /// Whether a relaunch has settled every fork of this epoch. Nothing more may be signed in or about it.
    pub fn settle(&self, epoch: Epoch) -> bool {
        self.last().is_some_and(|last| epoch < last.epoch)
    }

    /// Whether a relaunch that was crossed has skipped this epoch.
    pub fn skip(&self, epoch: Epoch) -> bool {
        self.crossed.iter().any(|it| it.ended < epoch && epoch < it.epoch)
    }

    /// Whether the log may go on to this checkpoint before it has crossed the next relaunch.
    pub fn allow(&self, sequence: Sequence) -> bool {
        self.ahead.front().is_none_or(|next| sequence <= next.sequence)
    }

    /// Whether no relaunch ahead discards the log at this checkpoint. A fork may have certified another branch as well,
    /// so that takes a proof that the relaunch's log extends this one.
    pub fn keep(&self, checkpoint: &Checkpoint, proof: Option<&ConsistencyProof>) -> bool {
        first_from(&self.ahead, checkpoint.sequence).is_none_or(|next| {
            proof.is_some_and(|proof| proof.verify(&checkpoint.head, &next.head).is_ok())
                && (checkpoint.sequence < next.sequence || checkpoint.head == next.head)
        })
    }

    /// Whether a restart of the `forked` epoch lies on the way to the next relaunch.
    pub fn lie_past_restart_of(&self, forked: Epoch) -> bool {
        self.ahead.front().is_some_and(|next| next.recoveries.contains(&forked))
    }

    pub fn excluded(&self) -> BTreeSet<ValidatorId> {
        self.crossed.last().map(|last| last.excluded.clone()).unwrap_or_default()
    }
}

impl<S: StakeFunction> Chain<S> {
    /// The rules of the current epoch.
    pub fn rules(&self) -> ChainRules {
        self.relaunches.rules
    }

    pub(super) fn eligibility(&self) -> Eligibility {
        Eligibility { rules: self.rules(), barred: self.relaunches.excluded() }
    }

    /// The relaunch on these terms at the end of the certified log.
    pub fn relaunch(&self, terms: Terms) -> Result<Relaunch, Error> {
        self.derive(terms).map(|(relaunch, _)| relaunch)
    }

    fn derive(&self, terms: Terms) -> Result<(Relaunch, Next<S>), Error> {
        let Terms { epoch, excluded, keys, rules } = terms;
        let mut register = self.register().clone();
        register.window = self.window.runs().digest(self.floor(self.len()));
        // A validator announces one key an epoch at most, so this counter is above that of any key that it has made.
        register.keys.extend(keys.iter().map(|(id, key)| (*id, (epoch.0, *key))));
        let eligibility = Eligibility { rules, barred: excluded.clone() };
        let closed = Epoch(epoch.0 - 1);
        let next = self.succeed(&self.epoch, closed, self.state.clone(), register, eligibility)?;
        let relaunch = Relaunch {
            ended: self.epoch.number(),
            ended_id: self.epoch.id(),
            sequence: self.sequence(),
            head: self.head(),
            trail: self.certified.trail,
            recoveries: self.register().recoveries.clone(),
            epoch,
            excluded,
            keys,
            rules: postcard::to_stdvec(&rules).expect("plain data encodes"),
            succession: next.handover.succession.clone(),
        };
        Ok((relaunch, next))
    }

    /// Whether the log ends exactly where the next relaunch begins.
    pub fn is_at_relaunch(&self) -> bool {
        self.relaunches.ahead.front().is_some_and(|next| {
            (next.ended_id, next.sequence, next.head)
                == (self.epoch.id(), self.sequence(), self.head())
        })
    }

    /// The epochs that have a stored restart which was never carried out, and which the next relaunch discards.
    pub fn discarded_restarts(&self, disk: &Disk) -> Result<Vec<Epoch>, Error> {
        let mut discarded = Vec::new();
        for epoch in self.previous().into_iter().chain([&self.epoch]).map(|epoch| epoch.number()) {
            if self.relaunches.settle(epoch)
                && !self.relaunches.lie_past_restart_of(epoch)
                && archive::ruling(disk.store(), epoch)?
                    .is_some_and(|ruling| ruling.verdict.restart.is_some())
            {
                discarded.push(epoch);
            }
        }
        Ok(discarded)
    }

    /// Crosses the next relaunch in memory, if the log has reached it, and returns the warnings about its committee.
    /// [`save_opening`](Self::save_opening) makes it durable.
    pub fn cross_relaunch(&mut self) -> Result<Option<Vec<Warning>>, Error> {
        let Some(told) = self.relaunches.ahead.front() else { return Ok(None) };
        let (here, there) = ((self.sequence(), self.epoch.number()), (told.sequence, told.ended));
        // In an earlier epoch the log may be past the checkpoint, on a branch that a recovery is about to undo.
        if here.1 < there.1 || (here.1 == there.1 && here.0 < there.0) {
            return Ok(None);
        }
        let rules = rules_of(told)?;
        if rules.check(&self.params).is_err()
            || rules.version() < self.rules().version()
            || !told.excluded.is_superset(&self.relaunches.excluded())
        {
            return Err(off(told));
        }
        let (excluded, keys) = (told.excluded.clone(), told.keys.clone());
        let terms = Terms { epoch: told.epoch, excluded, keys, rules };
        let (derived, Next { handover, state, register }) = self.derive(terms)?;
        let epoch =
            told.opens(&self.epoch).filter(|_| derived == *told).ok_or_else(|| off(told))?;
        self.relaunches.reach(epoch.number())?;
        self.drop_drafts();
        let (sequence, frontier) = (self.sequence(), self.certified.frontier.clone());
        let opening = Snapshot { sequence, frontier, register, entered: self.entered, state };
        self.leave_epoch_for(epoch, opening);
        Ok(Some(handover.warnings))
    }

    /// Stores the relaunch that opened the current epoch, if one did. Returns whether one did.
    pub(super) fn save_relaunch(&self, disk: &mut Disk) -> Result<bool, Error> {
        let last = self.relaunches.crossed.last().filter(|it| it.epoch == self.epoch.number());
        last.map_or(Ok(false), |relaunch| archive::write_relaunch(disk, relaunch).map(|()| true))
    }
}
