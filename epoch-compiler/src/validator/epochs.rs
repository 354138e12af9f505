//! Leaving one epoch and entering the next.

use std::sync::Arc;

use certify::{Sequence, ValidatorId};
use log_core::Hasher;
use stake::{MemberIndex, Roster};

use super::{Role, Validator};
use crate::simulation::{Around, Plan, Simulation, clear_lost_guard};
use crate::{Damage, EpochStart, Error, Identity, Pace, StakeFunction, Table, Warning};
use crate::{certifier::Certifier, io::Io, registry::Runnable, sizes, timing, wire::Frame};

impl<S: StakeFunction> Validator<S> {
    /// Called when the chain has just moved to the next epoch.
    pub(super) fn close_epoch(
        &mut self,
        warning: Option<Warning>,
        io: &mut Io,
    ) -> Result<(), Error> {
        io.output.warnings.extend(warning);
        self.stop_simulation(Role::Entering);
        self.chain.save_snapshot(&mut io.disk, io.clock.now)?;
        self.retention.map_or(Ok(()), |epochs| self.chain.prune(epochs, &mut io.disk))?;
        self.court.close(&self.chain, io)?;
        self.announce_moving_on(io)?;
        self.seen.forget(Sequence(u64::MAX), &mut io.disk)?;
        clear_lost_guard(&mut io.disk)?;
        self.pool.hand_over(&self.chain, io)
    }

    /// The paper's `stop_simulation`: every local id quits.
    pub(super) fn stop_simulation(&mut self, role: Role) {
        self.role = role;
        self.pool.release_all();
    }

    /// Quits the epoch and follows, which is safe whatever this process has signed.
    pub(super) fn sit_out(&mut self, cause: Damage, io: &mut Io) {
        io.output.warnings.push(Warning::NotSigning { epoch: self.chain.epoch.number(), cause });
        self.stop_simulation(Role::Following);
        self.sync.follow(self.upstream(), &self.peers, io);
    }

    /// The paper's `start_simulation`.
    pub(super) fn start_simulation(&mut self, io: &mut Io) -> Result<(), Error> {
        let committee = self.chain.epoch.clone();
        for table in [Table::Journal, Table::JournalBatches, Table::Outbox] {
            io.disk.remove_before(table, committee.number().0)?;
        }
        self.keyring.erase(&self.chain, io)?;
        self.greet(io);
        if !sizes::committee_fits(committee.members()) {
            io.output.warnings.push(Warning::LargeCommittee(committee.number()));
        }
        let protocol = self.chain.protocol().clone();
        let pace = match self.registry.load(&protocol) {
            Ok(runnable) => Some(self.take_part(&*runnable, io)?),
            Err(cause) => {
                io.output.warnings.push(Warning::CannotRun { epoch: committee.number(), cause });
                self.follow(io);
                None
            }
        };
        for (link, frame) in self.early.take(committee.number()) {
            self.handle(link, frame, io)?;
        }
        let validating = matches!(self.role, Role::Validating(..));
        io.output.entered.push(EpochStart { epoch: committee, validating, protocol, pace });
        Ok(())
    }

    /// Runs `protocol` for this process's members, or follows if it has none.
    fn take_part(&mut self, protocol: &dyn Runnable, io: &mut Io) -> Result<Pace, Error> {
        let committee = self.chain.epoch.clone();
        let roster = Arc::new(Roster::new(committee.committee(), committee.number().0));
        let liveness_bound = protocol.liveness_bound(&roster, io.clock.delta);
        let (length, full) = timing::epoch_length(&self.chain.params, liveness_bound);
        if length < full && !std::mem::replace(&mut self.warned_of_short_epochs, true) {
            io.output.warnings.push(Warning::ShortEpochs { length, full });
        }
        let (pace, seats) = (Pace { liveness_bound, length }, self.seats(io));
        if seats.is_empty() {
            self.follow(io);
            return Ok(pace);
        }
        if committee.number() < self.keyring.sign_from {
            self.sit_out(Damage::Withheld(self.keyring.sign_from), io);
            return Ok(pace);
        }
        let plan = Plan { protocol, roster, seats: &seats, length, rate: self.limits.serving };
        let around = &mut Around { chain: &mut self.chain, pool: &mut self.pool, io };
        match Simulation::start(plan, around)? {
            Ok(simulation) => {
                let certifier = Certifier::new(&committee, seats.clone(), self.chain.sequence());
                self.role = Role::Validating(Box::new(simulation), Box::new(certifier));
                self.sync.follow(None, &self.peers, io);
                if self.chain.params.key_erasure {
                    self.announce_keys(&seats, io)?;
                }
            }
            Err(damage) => {
                self.chain.drop_drafts();
                self.sit_out(damage, io);
            }
        }
        Ok(pace)
    }

    fn follow(&mut self, io: &mut Io) {
        self.role = Role::Following;
        self.sync.follow(self.upstream(), &self.peers, io);
    }

    /// Gets in touch with the committee, and gives its newcomers this process's pending transactions.
    fn greet(&mut self, io: &mut Io) {
        let (newcomers, forgotten) = self.peers.enter(&self.chain.epoch, self.chain.previous(), io);
        forgotten.iter().for_each(|guest| self.early.forget(guest));
        // After a recovery there may be far more than a pool's worth. The rest is offered later.
        let mut size = 0;
        let first = self.pool.own().take_while(|batch| {
            size += batch.size();
            size - batch.size() < self.limits.pool
        });
        for frame in first.cloned().map(Frame::Batch) {
            io.post.broadcast(newcomers.iter().map(|member| self.peers.link(*member)), &frame);
        }
    }

    /// The members that this process can sign for, after a warning about each that it cannot.
    fn seats(&self, io: &mut Io) -> Vec<(MemberIndex, Identity)> {
        let epoch = &self.chain.epoch;
        let mut seats = Vec::new();
        for (member, identity) in self.keyring.members(epoch) {
            match identity {
                Ok(identity) => seats.push((member, identity)),
                Err(id) => io.output.warnings.push(Warning::WrongKey { epoch: epoch.number(), id }),
            }
        }
        seats
    }

    /// Announces each member's next key.
    fn announce_keys(
        &mut self,
        seats: &[(MemberIndex, Identity)],
        io: &mut Io,
    ) -> Result<(), Error> {
        for (_, member) in seats {
            let announcement = self.keyring.announce(member, &self.chain, io)?;
            announcement.map_or(Ok(()), |entry| self.publish(entry.to_batch(), io))?;
        }
        Ok(())
    }

    /// The member to follow in this epoch. Followers spread evenly over the committee.
    fn upstream(&self) -> Option<ValidatorId> {
        let hash = Hasher::new("upstream")
            .bytes(&self.peers.primary().0)
            .digest(&self.chain.epoch.id().0)
            .finish();
        let draw = usize::from(u16::from_be_bytes([hash.0[0], hash.0[1]]));
        self.peers.members().iter().nth(draw.checked_rem(self.peers.members().len())?).copied()
    }
}
