//! One step of a validator: what it does in which order, when the next is due, and when its writes must be synced.

use std::time::Duration;

use super::state::{Role, State};
use super::{Validator, algorithm::obtain_log};
use crate::net::packets::PacketBuilder;
use crate::storage::{Needed, Owed, archive};
use crate::{Error, Inbound, Output, Packet, Parcel, StakeFunction, Store, Unsynced};
use crate::{io::Io, timing::Clock};

/// What carries over from one step to the next, apart from the parts' own state.
pub(super) struct Steps {
    /// The time of the last step. Time never goes back, even if the driver's clock does.
    now: Duration,
    next_tick: Duration,
    /// What opening the validator has to report, until the first step.
    opening: Option<Output>,
    owed: Owed,
    /// Set from the start of each step until its output has been synced, so that a failure stops the validator.
    is_stopped: bool,
}

/// What a step has come to, before anything has waited for the disk.
pub(crate) struct Stepped {
    pub output: Output,
    pub needed: Needed,
    pub early: Vec<Parcel>,
}

impl Steps {
    pub fn new(now: Duration, opening: Output) -> Self {
        Self {
            now,
            next_tick: now,
            opening: Some(opening),
            owed: Owed::default(),
            is_stopped: false,
        }
    }

    /// Asks for a tick at `wake`, but no sooner than Δ from now. An earlier tick that is still to come stands.
    fn schedule_tick(&mut self, wake: Duration, has_ticked: bool, clock: Clock) {
        let wake = wake.max(clock.after(1));
        self.next_tick = if has_ticked { wake } else { self.next_tick.min(wake) };
    }
}

impl<S: StakeFunction> Validator<S> {
    /// Takes in packets and does whatever is due. After an error the validator must be opened again.
    pub fn step<'a>(
        &'a mut self,
        now: Duration,
        packets: impl IntoIterator<Item = Packet>,
        store: &'a mut dyn Store,
    ) -> Result<Unsynced<'a>, Error> {
        let packets = packets.into_iter().map(Inbound::from);
        let Stepped { output, needed, .. } =
            self.take_step(now, packets, PacketBuilder::default(), store)?;
        self.steps.owed.note_full_sync();
        let stopped = &mut self.steps.is_stopped;
        Ok(Unsynced { output, written: (needed != Needed::Nothing).then_some(store), stopped })
    }

    /// One step, which sends through `builder`. The validator is then stopped until it is [resumed](Self::resume).
    pub(crate) fn take_step(
        &mut self,
        now: Duration,
        packets: impl IntoIterator<Item = Inbound>,
        builder: PacketBuilder,
        store: &mut dyn Store,
    ) -> Result<Stepped, Error> {
        if std::mem::replace(&mut self.steps.is_stopped, true) {
            return Err(Error::Stopped);
        }
        self.steps.now = self.steps.now.max(now);
        let clock = Clock { now: self.steps.now, delta: self.chain.params.delta };
        let mut io = Io::new(clock, store, self.steps.opening.take().unwrap_or_default());
        io.packets = builder;
        let mut was_busy = self.deadline_for_work() <= clock.now;
        let is_tick = self.steps.next_tick <= clock.now;

        if let Some(ruling) = self.forks.take_restart() {
            self.recover(ruling, &mut io)?;
        }
        self.start_simulation(&mut io)?;
        for packet in packets {
            was_busy = true;
            self.receive(packet, &mut io)?;
        }
        self.sit_out_if_outdated(&mut io);
        if is_tick {
            self.tick(&mut io)?;
        }
        self.advance(&mut io)?;
        self.with_forks(|forks, cx| forks.end_step(cx, &mut io))?;
        self.net.end_step(&self.chain.servable(), self.state.is_halted(), &mut io)?;
        for accusation in &io.output.accusations {
            archive::write_evidence(&mut io.disk, &accusation.evidence)?;
        }

        // Any activity may have started a wait that only a tick will notice, so a tick must follow it.
        let wrote = io.disk.wrote();
        self.steps.owed.add(&io.disk);
        let wake = if was_busy || wrote { clock.now } else { io.wake };
        self.steps.schedule_tick(wake, is_tick, clock);
        let early = io.packets.take_early();
        let output = io.into_output(self.chain.header());
        let needed = self.steps.owed.take(!output.is_empty(), is_tick);
        Ok(Stepped { output, needed, early })
    }

    /// Allows the next step, once the store has been asked for the sync that the last one needs.
    pub(crate) fn resume(&mut self) {
        self.steps.is_stopped = false;
    }

    /// Repeats whatever has had no answer.
    fn tick(&mut self, io: &mut Io) -> Result<(), Error> {
        let is_halted = self.state.is_halted();
        if !is_halted {
            self.net.catch_up.tick(self.chain.sequence(), &self.net.peers, io);
        }
        let probed = self.net.peers.tick(self.chain.header(), is_halted, io);
        self.with_forks(|forks, cx| forks.tick(probed, cx, io))?;
        self.call_roll(io);
        if is_halted {
            return Ok(());
        }
        let Self { state, chain, batches, net, .. } = self;
        let to_propose = batches.offer_overdue(&net.peers, io);
        if let Some(epoch) = state.active() {
            epoch.tick(batches, &net.peers, io);
            for feed in to_propose {
                // An earlier one may have got it decided.
                if batches.is_fed(&feed.batch.digest()) {
                    obtain_log(epoch.feed(&feed, batches, io)?, chain, batches)?;
                }
            }
        }
        Ok(())
    }

    /// When the next step is due if no packet comes. It may be in the past.
    pub fn deadline(&self) -> Duration {
        let reading_ahead = self.net.catch_up.read_ahead.deadline().unwrap_or(Duration::MAX);
        self.steps.next_tick.min(self.deadline_for_work()).min(reading_ahead)
    }

    /// The same, without the next tick.
    pub(super) fn deadline_for_work(&self) -> Duration {
        let timers = match &self.state {
            State::Running(Role::Validating(epoch)) => epoch.deadline(),
            _ => None,
        };
        let deadlines = [timers, self.batches.deadline(), self.forks.deadline(&self.chain)];
        deadlines.into_iter().flatten().min().unwrap_or(Duration::MAX)
    }
}
