//! One simulated machine: a validator with its disk, its clock and its clients. A faulty validator that runs as twins
//! has two.

use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use certify::Relaunch;
use epoch_compiler::{Error, Options, Packet, Pipeline, Registry, Validator};
use protocol_kit::internal::random::Rng;

use super::driver::{Driver, Early, Released};
use super::{attacks::Tamper, disk::Disk, shared::Shared};
use crate::world::{World, client::Client};

pub(super) struct Node {
    pub actor: usize,
    /// Which half of the network it talks to, if it is a twin.
    pub twin: Option<bool>,
    pub registry: Registry,
    pub tamper: Option<Box<dyn Tamper>>,
    pub client: Client,
    /// `None` while it is down.
    pub validator: Option<Driver>,
    pub is_pipelined: bool,
    pub disk: Disk,
    /// The outputs that the disk has let go.
    pub released: (Sender<Released>, Receiver<Released>),
    /// Whether it was to step while it waited for the disk.
    pub missed_step: bool,
    /// For the choices that a pipeline leaves to its driver.
    pub rng: Rng,
    pub clock: Clock,
    pub inbox: Vec<Packet>,
    pub asleep: bool,
    /// When it is next due to step.
    pub alarm: Duration,
    /// How many times in a row it has asked to step again at once.
    pub immediate_steps: u32,
    /// Under key erasure, whether the disk has taken over its key.
    pub keys_stored: bool,
    /// The relaunches that it was told of, because its store lacked the log to derive them.
    pub told: Vec<Relaunch>,
}

impl Node {
    pub fn options(&self, world: &World) -> Options {
        let mut options = world.options(self.actor);
        options.relaunches = self.told.clone();
        if self.keys_stored {
            options.stored = options.identities.drain(..).map(|identity| identity.id).collect();
        }
        options
    }

    pub fn open(&mut self, world: &World, shared: &Shared, now: Duration) -> Result<(), Error> {
        let mut options = self.options(world);
        options.signature_cache = Some(shared.signatures.clone());
        options.save_interval = world.save_interval(self.actor).unwrap_or(options.save_interval);
        options.shared_memory = Some(shared.memory.clone());
        let now = self.clock.reading(now);
        let validator =
            Validator::open(&world.genesis, &self.registry, options, &mut self.disk, now)?;
        self.validator = Some(match self.is_pipelined {
            true => Driver::Pipelined(Pipeline::new(validator)),
            false => Driver::Plain(validator),
        });
        self.keys_stored = world.genesis.params.key_erasure;
        Ok(())
    }

    /// Steps the validator. Returns `None` if the machine is down, is asleep, or waits for its disk.
    pub fn step(&mut self, now: Duration) -> Option<Result<Early, Error>> {
        if !self.is_pipelined && self.disk.is_syncing() {
            self.missed_step = true;
            return None;
        }
        let packets = std::mem::take(&mut self.inbox);
        let validator = self.validator.as_mut().filter(|_| !self.asleep)?;
        self.tamper
            .iter_mut()
            .for_each(|tamper| packets.iter().for_each(|packet| tamper.hear(packet)));
        let (now, released) = (self.clock.reading(now), self.released.0.clone());
        Some(validator.step(now, packets, (&mut self.disk, &mut self.rng), released))
    }

    pub fn next_released(&mut self) -> Option<Released> {
        self.released.1.try_recv().ok()
    }

    /// Loses the validator, the outputs that have not left yet, and some of the writes that are not durable.
    pub fn lose_power(&mut self) {
        self.validator = None;
        self.alarm = Duration::MAX;
        self.released.1.try_iter().for_each(drop);
        self.disk.lose_power();
    }
}

/// A clock that runs fast or slow until GST, and at the true speed from then on.
pub(super) struct Clock {
    pub percent: u32,
    pub gst: Duration,
}

impl Clock {
    pub fn reading(&self, now: Duration) -> Duration {
        now.min(self.gst) * self.percent / 100 + now.saturating_sub(self.gst)
    }

    /// The first true time at which it shows `reading`.
    pub fn when(&self, reading: Duration) -> Duration {
        match reading.checked_sub(self.reading(self.gst)) {
            Some(since) => self.gst.saturating_add(since),
            None => {
                Duration::from_nanos((reading.as_nanos() * 100).div_ceil(self.percent.into()) as u64)
            }
        }
    }
}
