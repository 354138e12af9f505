//! Everything about forks: finding them, halting, and in EAAC mode agreeing on a restart. `docs/accountability.md` gives
//! the rules and the argument for them.
//!
//! [`Forks`] is all that the validator sees. Behind it:
//!
//! | module | its job |
//! | --- | --- |
//! | [`unconfirmed`], [`compare`] | Find forks: among certificates that are not final yet, and between final logs |
//! | [`recovery`], [`case`], [`expiry`] | Keep the proofs about each forked epoch, and say whether they halt this process |
//! | [`agreement`], [`broadcast`], [`schedule`], [`rulings`] | Agree on a verdict with the other members, and follow it |
//! | [`scout`] | Finds out whether the proof that has halted a lagging process has expired |
//! | [`frames`], [`outbox`] | Receive and charge for frames about forks, and repeat this process's own |

mod agreement;
mod broadcast;
mod case;
mod compare;
mod expiry;
mod frames;
mod outbox;
mod recovery;
mod rulings;
mod schedule;
mod scout;
mod unconfirmed;

use std::time::Duration;

use certify::{Certificate, Evidence, Ruling, Sequence, ValidatorId};
use log_core::Batch;

use crate::chain::{Chain, system::SystemEntry};
use crate::{Error, StakeFunction, io::Io, keyring::Keyring, net::peers::Peers};
#[cfg(test)]
pub(crate) use broadcast::choose_proofs;
use compare::Comparisons;
use recovery::ForkRecovery;
use scout::Scout;
pub(crate) use unconfirmed::UnconfirmedVotes;

pub(crate) struct Forks {
    recovery: ForkRecovery,
    unconfirmed: UnconfirmedVotes,
    comparisons: Comparisons,
    scout: Scout,
}

/// The other parts of the validator that dealing with forks needs. It changes only the peers' budgets.
pub(crate) struct ForkContext<'a, S> {
    pub chain: &'a Chain<S>,
    pub keyring: &'a Keyring,
    pub peers: &'a mut Peers,
}

/// A certificate of votes that has been written to disk and conflicts with no other that is known. A member can confirm a
/// checkpoint only with one of these, so it can always prove a fork if another checkpoint becomes final instead.
pub(crate) struct StoredVotes(Certificate);

impl StoredVotes {
    pub fn into_certificate(self) -> Certificate {
        self.0
    }
}

/// What came of a frame about a fork.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Heard {
    /// The frame has been dealt with, so its sender need not repeat it.
    Taken,
    /// The frame cannot be used yet, so its sender must repeat it.
    TooEarly,
    /// The frame failed a check that no correct peer on this branch fails.
    Forged,
}

impl Forks {
    pub fn restore<S: StakeFunction>(context: &ForkContext<S>, io: &mut Io) -> Result<Self, Error> {
        Ok(Self {
            recovery: ForkRecovery::restore(context, io)?,
            unconfirmed: UnconfirmedVotes::restore(&io.disk)?,
            comparisons: Comparisons::default(),
            scout: Scout::IDLE,
        })
    }

    /// Whether this process must sign and finalize nothing.
    pub fn halts(&self) -> bool {
        self.recovery.halts()
    }

    pub fn unconfirmed(&self) -> &UnconfirmedVotes {
        &self.unconfirmed
    }

    /// Stores a valid certificate of votes in the current epoch. If it conflicts with another, takes up that fork instead.
    pub fn store_votes<S: StakeFunction>(
        &mut self,
        votes: Certificate,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<Option<StoredVotes>, Error> {
        if let Some(fork) = self.unconfirmed.fork_with(&votes) {
            return self.recovery.take_up(fork, &context.chain.epoch, context, io).map(|()| None);
        }
        self.unconfirmed.keep(&votes, context.chain.sequence(), &mut io.disk)?;
        Ok(Some(StoredVotes(votes)))
    }

    /// Looks for a fork in a segment that is about to become final, which may halt the process. Its certificate, which is
    /// valid, may conflict with another that is known, and its batches may hold a proof.
    pub fn inspect<S: StakeFunction>(
        &mut self,
        certificate: &Certificate,
        batches: &[Batch],
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let forks = [self.unconfirmed.fork_with(certificate), self.recovery.fork_with(certificate)];
        for fork in forks.into_iter().flatten() {
            self.recovery.take_up(fork, &context.chain.epoch, context, io)?;
        }
        for entry in batches.iter().filter_map(SystemEntry::read) {
            if let SystemEntry::Evidence(Evidence::Fork(proof)) = entry {
                self.recovery.read_in_log(*proof, context, io)?;
            }
        }
        Ok(())
    }

    /// Notes that the log is final up to `sequence`.
    pub fn finalized(&mut self, sequence: Sequence, io: &mut Io) -> Result<(), Error> {
        self.unconfirmed.forget(sequence, &mut io.disk)
    }

    /// Compares histories with this peer again, since it has sent a segment that does not fit this log.
    pub fn doubt(&mut self, peer: &ValidatorId, io: &Io) {
        self.comparisons.doubt(peer, io);
    }

    /// Brings the cases up to the epoch that the chain has just entered, and forgets the last epoch's votes.
    pub fn enter_epoch<S: StakeFunction>(
        &mut self,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.recovery.enter_epoch(context.chain, io)?;
        self.announce_moving_on(context, io)?;
        self.scout = Scout::IDLE;
        self.unconfirmed.forget(Sequence(u64::MAX), &mut io.disk)
    }

    /// Gives the verdicts that are due, follows those that have a majority, and sends what is new.
    pub fn end_step<S: StakeFunction>(
        &mut self,
        context: &mut ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        // Others may have finalized the closing that this member has signed. The next committee must hear of the fork
        // before it closes its own epoch, however many guests there are.
        if let Some(next) = context.chain.next_members().filter(|_| self.halts()) {
            context.peers.await_committee(next);
        }
        self.recovery.end_step(context, io)
    }

    pub fn deadline<S: StakeFunction>(&self, chain: &Chain<S>) -> Option<Duration> {
        self.recovery.deadline(chain)
    }

    /// A restart that has been agreed and stored. The process stays halted until it takes this and carries it out.
    pub fn take_restart(&mut self) -> Option<Ruling> {
        self.recovery.take_restart()
    }

    /// The proofs that should go into the log.
    pub fn take_evidence(&mut self) -> Vec<Evidence> {
        self.recovery.take_evidence()
    }
}

#[cfg(test)]
mod tests;
