//! The two ways in which a simulated machine can drive its validator. Either way the disk holds each step's output back
//! until that step's sync is finished.

use std::{ops::Deref, sync::mpsc::Sender, time::Duration};

use epoch_compiler::{
    BackgroundStore, Check, Error, Inbound, Output, Packet, Pipeline, Validator, ledger::Ledger,
};
use protocol_kit::internal::random::Rng;
use rand::RngExt;

use super::disk::{Blocking, Disk, WriteCount};
use crate::world::client::Submit;

pub(super) enum Driver {
    /// By `step` and `sync`. It takes no step while its disk syncs.
    Plain(Validator<Ledger>),
    Pipelined(Pipeline<Ledger>),
}

/// What a step gives at once, without waiting for the disk.
#[derive(Default)]
pub(super) struct Early {
    pub packets: Vec<Packet>,
    pub checks: Vec<Check>,
}

/// A step's output, as the disk has let it go.
pub(super) struct Released {
    pub output: Output,
    /// The writes that must be durable by now.
    pub rests_on: WriteCount,
}

impl Driver {
    /// When the next step is due if no packet comes.
    pub fn deadline(&self) -> Duration {
        match self {
            Self::Plain(validator) => validator.deadline(),
            Self::Pipelined(pipeline) => pipeline.deadline(),
        }
    }

    /// Takes a step. Its output goes to `released`, now or as a later sync is finished.
    pub fn step(
        &mut self,
        now: Duration,
        packets: Vec<Packet>,
        (disk, rng): (&mut Disk, &mut Rng),
        released: Sender<Released>,
    ) -> Result<Early, Error> {
        // The count is read after the step, at which time the pipeline has borrowed the disk.
        let needed = disk.needed();
        let release = |rests_on| move |output| _ = released.send(Released { output, rests_on });
        match self {
            Self::Plain(validator) => {
                let output = validator.step(now, packets, &mut Blocking(disk))?.sync()?;
                let release = release(needed.get());
                disk.after_syncs(Box::new(move || release(output)))?;
                Ok(Early::default())
            }
            Self::Pipelined(pipeline) => {
                let inbound = |packet| match rng.random() {
                    true => Inbound::decode(packet),
                    false => Inbound::from(packet),
                };
                let mut step = pipeline.step(now, packets.into_iter().map(inbound), disk)?;
                let packets = step.early.drain(..).map(Packet::from).collect();
                let checks = std::mem::take(&mut step.checks);
                let release = release(needed.get());
                step.release(move |released| release(released.output))?;
                Ok(Early { packets, checks })
            }
        }
    }
}

impl Deref for Driver {
    type Target = Validator<Ledger>;

    /// The validator, which may be ahead of the disk.
    fn deref(&self) -> &Validator<Ledger> {
        match self {
            Self::Plain(validator) => validator,
            Self::Pipelined(pipeline) => pipeline.validator(),
        }
    }
}

impl Submit for Driver {
    fn validator(&self) -> &Validator<Ledger> {
        self
    }

    fn submit(&mut self, transaction: &[u8]) -> bool {
        match self {
            Self::Plain(validator) => validator.submit(transaction).is_ok(),
            Self::Pipelined(pipeline) => Submit::submit(pipeline, transaction),
        }
    }
}
