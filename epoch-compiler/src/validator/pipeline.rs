//! What a step does once it has its packets: the path from a batch to the output, and the repeats.

use certify::{Certificate, Round};
use log_core::{Batch, Position};

use super::{Role, Validator};
use crate::chain::system::SystemEntry;
use crate::{Error, Finalized, Segment, StakeFunction};
use crate::{io::Io, simulation::Around, sizes::Strip, storage::archive, wire::Frame};

impl<S: StakeFunction> Validator<S> {
    /// Batch, order, append, certify, output, until nothing more follows.
    pub(super) fn advance(&mut self, io: &mut Io) -> Result<(), Error> {
        loop {
            if let Role::Entering = self.role {
                self.start_simulation(io)?;
            }
            self.seal(Some(self.pool.own_count()), io)?;
            for evidence in self.court.take_evidence() {
                self.accuse(evidence, io)?;
            }
            if self.court.halts() {
                return Ok(());
            }
            self.order_and_sign(io)?;
            let (before, round) = (self.chain.sequence(), self.chain.epoch.final_round());
            while !self.court.halts()
                && let Role::Validating(_, certifier) = &mut self.role
                && let Some(certificate) =
                    self.chain.first_draft().and_then(|draft| certifier.certify(round, &draft))
            {
                self.look_for_fork(&certificate, io)?;
                if !self.court.halts() {
                    self.finalize(certificate, io)?;
                }
            }
            // With timers due again already, the rest can wait for the step that is due at once.
            let resting =
                self.deadline_for_work() > io.clock.now || matches!(self.role, Role::Entering);
            if self.chain.sequence() == before || !resting {
                return Ok(());
            }
        }
    }

    /// Runs the protocol, and signs what it has decided.
    fn order_and_sign(&mut self, io: &mut Io) -> Result<(), Error> {
        if let Role::Validating(simulation, _) = &mut self.role {
            simulation
                .finish(io.clock.now, &self.chain)
                .into_iter()
                .try_for_each(|finish| self.publish(finish, io))?;
        }
        if let Role::Validating(simulation, certifier) = &mut self.role {
            simulation.run(&mut Around { chain: &mut self.chain, pool: &mut self.pool, io })?;
            while let Some(draft) = certifier.unsigned(Round::Vote, self.chain.drafts()) {
                certifier.sign(Round::Vote, draft, &self.peers, io);
            }
        }
        if self.chain.params.eaac.is_some() { self.confirm(io) } else { Ok(()) }
    }

    /// Accepts the clients' batches that are ready, given how many are `pending`, or else all.
    pub(super) fn seal(&mut self, pending: Option<usize>, io: &mut Io) -> Result<(), Error> {
        for batch in self.intake.take(self.chain.len(), pending, io) {
            io.output.accepted.push(batch.clone());
            self.publish(batch, io)?;
        }
        Ok(())
    }

    pub(super) fn publish(&mut self, batch: Batch, io: &mut Io) -> Result<(), Error> {
        self.push_to_members(&batch, io);
        self.pool.add_own(batch, io)
    }

    pub(super) fn push_to_members(&self, batch: &Batch, io: &mut Io) {
        io.post.broadcast(self.peers.to_members(), &Frame::Batch(batch.clone()));
    }

    /// Outputs the first draft, which `certificate` certifies.
    pub(super) fn finalize(&mut self, certificate: Certificate, io: &mut Io) -> Result<(), Error> {
        self.seal(None, io)?;
        let (start, leaves) = (Position(self.chain.len()), self.chain.next_leaves());
        let (draft, handover) =
            self.chain.commit().ok_or(Error::Diverged(certificate.checkpoint().sequence))?;
        archive::write_trail(&mut io.disk, draft.checkpoint.sequence, &draft.trail())?;
        let segment = Segment { certificate, batches: draft.batches };
        let succession = handover.as_ref().map(|handover| handover.succession.clone());
        archive::write(&mut io.disk, &segment, succession.as_ref(), &leaves)?;
        for entry in segment.batches.iter().filter_map(SystemEntry::read) {
            if let SystemEntry::Evidence(evidence) = entry {
                archive::write_evidence(&mut io.disk, &evidence.stripped())?;
            }
        }
        for resealed in self.pool.reconcile(draft.sources.as_deref(), &self.chain, io)? {
            self.push_to_members(&resealed, io);
        }
        self.chain.forget();
        self.seen.forget(self.chain.sequence(), &mut io.disk)?;
        self.server.add(segment.clone());
        io.output.finalized.push(Finalized { start, segment, succession });
        match (handover, &mut self.role) {
            (Some(handover), _) => self.close_epoch(handover.warning, io)?,
            (None, Role::Validating(_, certifier)) => certifier.advance(self.chain.sequence(), io),
            (None, _) => {}
        }
        Ok(())
    }

    /// Repeats whatever has had no answer.
    pub(super) fn tick(&mut self, io: &mut Io) -> Result<(), Error> {
        let halted = self.court.halts();
        if !halted {
            self.sync.tick(self.chain.sequence(), &self.peers, io);
        }
        let probed = self.peers.tick(self.header(), halted, io);
        self.tick_forks(probed, io)?;
        if halted {
            return Ok(());
        }
        let overdue = self.pool.overdue(matches!(self.role, Role::Validating(..)), io);
        let digests: Vec<_> = overdue.iter().map(|(batch, _)| batch.digest()).collect();
        for member in self.peers.members() {
            io.post.send_digests(self.peers.link(*member), Frame::Offer, &digests);
        }
        if let Role::Validating(simulation, certifier) = &mut self.role {
            simulation.streams.tick(io);
            certifier.tick(&self.peers, io);
            let around = &mut Around { chain: &mut self.chain, pool: &mut self.pool, io };
            for (batch, _) in overdue.iter().filter(|(_, now_yours)| *now_yours) {
                if around.pool.is_held(&batch.digest()) {
                    simulation.feed(batch, true, around)?;
                }
            }
        }
        Ok(())
    }
}
