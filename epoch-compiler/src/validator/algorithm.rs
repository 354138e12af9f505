//! The paper's Algorithm 1. Data flows down this file: a transaction is accepted, ordered, drafted, signed and output.

use certify::Certificate;

use super::Validator;
use crate::active::{Decision, Turn};
use crate::batches::BatchStore;
use crate::chain::{Adopted, Chain};
use crate::{Damage, Error, Segment, StakeFunction, io::Io};

impl<S: StakeFunction> Validator<S> {
    /// The paper's "at every timeslot". It repeats while the log grows, since that may unblock more.
    pub(super) fn advance(&mut self, io: &mut Io) -> Result<(), Error> {
        loop {
            self.start_simulation(io)?;
            self.batches.accept_ready(&self.chain, &mut self.net.peers, io)?;
            for evidence in self.forks.take_evidence() {
                self.accuse(evidence, io)?;
            }
            let before = self.chain.sequence();
            self.order(io)?;
            self.sign(io)?;
            while let Some(certificate) = self.state.active().and_then(|it| it.certify(&self.chain))
            {
                self.with_forks(|forks, cx| {
                    forks.inspect(&certificate, cx.chain.first_draft_batches(), cx, io)
                })?;
                if !self.state.is_halted() {
                    self.finalize(certificate, io)?;
                }
            }
            // If a timer is due again already, the rest can wait for the next step, which is then due at once.
            let yields = self.deadline_for_work() <= io.clock.now && !self.state.is_entering();
            if self.chain.sequence() == before || yields {
                return self.save_if_due(io);
            }
        }
    }

    /// Runs the inner protocol on the pending batches, messages and timers, and drafts what it decides.
    fn order(&mut self, io: &mut Io) -> Result<(), Error> {
        let Self { state, chain, batches, net, .. } = self;
        let Some(epoch) = state.active() else { return Ok(()) };
        for finish in epoch.due_finishes(chain, io.clock.now) {
            batches.publish(finish, &mut net.peers, io)?;
        }
        while let Some(feed) = batches.next_feed() {
            obtain_log(epoch.feed(&feed, batches, io)?, chain, batches)?;
        }
        let mut turn = Turn::new();
        while let Some(decisions) = epoch.run(&mut turn, chain, batches, &mut net.peers, io)? {
            obtain_log(decisions, chain, batches)?;
        }
        Ok(())
    }

    /// Votes for each new draft. In EAAC mode, also confirms each that a quorum has voted for.
    fn sign(&mut self, io: &mut Io) -> Result<(), Error> {
        if let Some(epoch) = self.state.active() {
            epoch.journal_and_vote(&self.chain, &mut self.net.peers, io)?;
        }
        while self.chain.params.eaac.is_some()
            && let Some(epoch) = self.state.active()
            && let Some(votes) = epoch.next_to_confirm(&self.chain, self.forks.unconfirmed())
            && let Some(votes) = self.with_forks(|forks, cx| forks.store_votes(votes, cx, io))?
            && let Some(epoch) = self.state.active()
        {
            epoch.confirm(votes, &self.net.peers, io);
        }
        Ok(())
    }

    /// The paper's "upon receiving a fully-certified log", for the next segment, whose certificate is valid. Returns
    /// false if the sender has lied, because the entries are not the certified ones. A segment that halts this process
    /// is not appended, and is no lie.
    pub(super) fn adopt(&mut self, segment: &Segment, io: &mut Io) -> Result<bool, Error> {
        // A relaunch ends an epoch without a closing, and what that epoch certified after it is discarded.
        if segment.certificate.checkpoint().epoch != self.chain.epoch.number()
            || !self.chain.relaunches.allow(segment.sequence())
        {
            return Ok(false);
        }
        self.with_forks(|forks, cx| forks.inspect(&segment.certificate, &segment.batches, cx, io))?;
        if self.state.is_halted() {
            return Ok(true);
        }
        match self.chain.adopt(segment)? {
            Adopted::WrongEntries => return Ok(false),
            Adopted::Drafted => {}
            Adopted::Replaced(own) => self.sit_out(Damage::Conflict(Box::new(own)), io),
        }
        self.finalize(segment.certificate.clone(), io).map(|()| true)
    }

    /// Appends the first draft to the log and outputs it. If it closes the epoch, moves on to the next.
    fn finalize(&mut self, certificate: Certificate, io: &mut Io) -> Result<(), Error> {
        assert!(!self.forks.halts(), "a halted process finalizes nothing");
        let (committed, window) = self.chain.commit(certificate, &mut io.disk)?;
        self.batches.settle(&committed, window, &mut self.net.peers, io)?;
        self.forks.finalized(self.chain.sequence(), io)?;
        self.net.server.add(committed.finalized.segment.clone());
        io.output.warnings.extend(committed.warnings);
        let closes = committed.finalized.succession.is_some();
        io.output.finalized.push(committed.finalized);
        if closes {
            self.change_epoch(io)?;
        } else if let Some(epoch) = self.state.active() {
            epoch.finalized(&self.chain, &self.net.peers, io);
        }
        self.cross_relaunch(io)
    }
}

/// The paper's `obtain_log`: each decision passes the filter, and becomes the draft of a checkpoint.
pub(super) fn obtain_log<S: StakeFunction>(
    decisions: Vec<Decision>,
    chain: &mut Chain<S>,
    batches: &mut BatchStore,
) -> Result<(), Error> {
    for Decision { sequence, batches: decided } in decisions {
        batches.mark_decided(&decided);
        chain.decide(sequence, &decided, |batch| batches.validity(batch))?;
    }
    Ok(())
}
