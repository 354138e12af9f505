//! Leaving one epoch and starting the next, after a closing, a recovery from a fork or a relaunch.

use std::sync::Arc;

use certify::Ruling;
use stake::Roster;

use super::{Validator, algorithm::obtain_log, state::Role};
use crate::active::{ActiveEpoch, Plan, Replayed, StartingEpoch, clear_lost_signer_record};
use crate::{Damage, EpochStart, Error, Pace, Recovery, StakeFunction, Table, Warning};
use crate::{io::Io, protocol::Runnable, relaunch, sizes, timing};

impl<S: StakeFunction> Validator<S> {
    /// Makes the chain's move to a new epoch durable, and brings the other parts along. The epoch itself is started
    /// later, by [`start_simulation`](Self::start_simulation), so that one which closes in the same step never is.
    pub(super) fn change_epoch(&mut self, io: &mut Io) -> Result<(), Error> {
        self.stop_simulation(Role::Entering);
        self.chain.save_opening(io.clock.now, self.settings.retention, &mut io.disk)?;
        self.with_forks(|forks, cx| forks.enter_epoch(cx, io))?;
        clear_lost_signer_record(&mut io.disk)?;
        self.batches.hand_over(&self.chain, io)
    }

    /// Carries out a restart: goes back to where the forked epoch opened, and makes the transactions since then pending.
    /// The ruling is on disk already, so after a crash this is simply done again.
    pub(super) fn recover(&mut self, ruling: Ruling, io: &mut Io) -> Result<(), Error> {
        self.batches.accept_all(self.chain.len(), &self.chain, &mut self.net.peers, io)?;
        self.stop_simulation(Role::Entering);
        let undone = self.chain.roll_back(&ruling.verdict, &io.disk)?;
        self.batches.take_back(undone, &self.chain, io)?;
        self.change_epoch(io)?;
        self.net.recover(self.chain.least_useful_generation());
        let (sequence, head) = (self.chain.sequence(), self.chain.head());
        io.output.recovered = Some(Box::new(Recovery { ruling, sequence, head }));
        self.cross_relaunch(io)
    }

    /// Crosses the relaunch that this process has been told of, if the log has just reached it.
    pub(super) fn cross_relaunch(&mut self, io: &mut Io) -> Result<(), Error> {
        if self.chain.is_at_relaunch() {
            self.batches.accept_all(self.chain.len(), &self.chain, &mut self.net.peers, io)?;
            relaunch::withdraw_vote(&self.chain, &mut self.batches, io)?;
        }
        if let Some(warnings) = self.chain.cross_relaunch()? {
            io.output.warnings.extend(warnings);
            self.change_epoch(io)?;
        }
        Ok(())
    }

    /// The paper's `stop_simulation`. The inner protocol's instance is dropped, which for its ids is the same as quitting:
    /// they send and decide nothing more.
    fn stop_simulation(&mut self, role: Role) {
        *self.state.role_mut() = role;
        self.batches.protocol_stopped();
    }

    /// The paper's `start_simulation`. It does nothing if the current epoch has been started.
    pub(super) fn start_simulation(&mut self, io: &mut Io) -> Result<(), Error> {
        if !self.state.is_entering() {
            return Ok(());
        }
        let (epoch, protocol) = (self.chain.epoch.clone(), self.chain.protocol().clone());
        for table in [Table::Journal, Table::JournalBatches, Table::Outbox] {
            io.disk.remove_before(table, epoch.number().0)?;
        }
        self.keyring.erase(&self.chain, io)?;
        let newcomers = self.net.enter(&epoch, self.chain.previous(), io);
        self.batches.greet(&newcomers, self.settings.limits.pool, &mut self.net.peers, io);
        if !sizes::committee_fits(epoch.members()) {
            io.output.warnings.push(Warning::LargeCommittee(epoch.number()));
        }
        let pace = match self.settings.registry.load(&protocol) {
            Ok(runnable) => Some(self.take_part(&*runnable, io)?),
            Err(cause) => {
                io.output.warnings.push(Warning::CannotRun { epoch: epoch.number(), cause });
                self.follow(io);
                None
            }
        };
        for (link, frame) in self.net.future.take(epoch.number()) {
            self.route(link, frame, io)?;
        }
        let validating = matches!(self.state.role(), Role::Validating(_));
        self.roll_call.enter(pace, validating, io.clock);
        io.output.entered.push(EpochStart { epoch, validating, protocol, pace });
        Ok(())
    }

    /// Runs `protocol` for this process's members, or follows if it has none.
    fn take_part(&mut self, protocol: &dyn Runnable, io: &mut Io) -> Result<Pace, Error> {
        let epoch = &self.chain.epoch;
        let roster = Arc::new(Roster::new(epoch.committee(), epoch.number().0));
        let liveness_bound = protocol.liveness_bound(&roster, io.clock.delta);
        let (length, full) = timing::epoch_length(&self.chain.params, liveness_bound);
        if length < full && !std::mem::replace(&mut self.warned_of_short_epochs, true) {
            io.output.warnings.push(Warning::ShortEpochs { length, full });
        }
        let seats = self.keyring.seats_or_warn(epoch, &mut io.output.warnings);
        if seats.is_empty() {
            self.follow(io);
        } else if epoch.number() < self.keyring.sign_from {
            self.sit_out(Damage::Withheld(self.keyring.sign_from), io);
        } else {
            match self.replay(Plan { protocol, roster, seats, length }, io)? {
                Ok(epoch) => self.validate(epoch, io)?,
                Err(damage) => {
                    self.chain.drop_drafts();
                    self.sit_out(damage, io);
                }
            }
        }
        Ok(Pace { liveness_bound, length })
    }

    /// Starts or restores the protocol, and drafts again whatever it decided in this epoch before a reboot.
    fn replay(&mut self, plan: Plan, io: &mut Io) -> Result<Result<ActiveEpoch, Damage>, Error> {
        let (mut starting, unfinished) =
            match StartingEpoch::new(plan, &self.chain, &mut self.batches, io)? {
                Ok(started) => started,
                Err(damage) => return Ok(Err(damage)),
            };
        self.batches.resume_pool(unfinished.pool, io.clock);
        self.chain.resume_drafts(unfinished.drafts)?;
        while let Some(Replayed { fed, decisions }) = starting.replay(&mut self.batches, io)? {
            fed.into_iter().for_each(|feed| self.batches.mark_fed(feed, io.clock));
            obtain_log(decisions, &mut self.chain, &mut self.batches)?;
        }
        starting.activate(&self.chain, io)
    }

    /// Saves the chain and the protocol from time to time, so that what a reboot replays does not grow with the epoch's age.
    pub(super) fn save_if_due(&mut self, io: &mut Io) -> Result<(), Error> {
        let Self { state, chain, batches, settings, .. } = self;
        chain.save_if_due(settings.save_interval, &mut io.disk)?;
        let Some(epoch) = state.active() else { return Ok(()) };
        epoch.save_if_due(settings.save_interval, chain, batches, io)
    }

    fn validate(&mut self, epoch: ActiveEpoch, io: &mut Io) -> Result<(), Error> {
        *self.state.role_mut() = Role::Validating(Box::new(epoch));
        self.net.stop_following(io);
        if self.chain.params.key_erasure {
            for (_, member) in self.keyring.seats(&self.chain.epoch) {
                if let Some(next_key) = self.keyring.announce(&member, &self.chain, io)? {
                    self.batches.publish(next_key.to_batch(), &mut self.net.peers, io)?;
                }
            }
        }
        Ok(())
    }

    fn follow(&mut self, io: &mut Io) {
        self.stop_simulation(Role::Following);
        self.net.follow_a_member(&self.chain.epoch, io);
    }

    /// Signs nothing more in this epoch, which is safe whatever this process has signed so far.
    pub(super) fn sit_out(&mut self, cause: Damage, io: &mut Io) {
        io.output.warnings.push(Warning::NotSigning { epoch: self.chain.epoch.number(), cause });
        self.follow(io);
    }
}
