//! The outside world during one step: the time, the store, and the packets and reports that the step will output.

use std::time::Duration;

use crate::net::{packets::PacketBuilder, wire::Header};
use crate::storage::Disk;
use crate::timing::{Clock, Retry};
use crate::{Output, Store};

pub(crate) struct Io<'a> {
    pub clock: Clock,
    pub disk: Disk<'a>,
    pub packets: PacketBuilder,
    pub output: Output,
    /// The earliest time at which some part wants a tick.
    pub wake: Duration,
}

impl<'a> Io<'a> {
    /// Starts a step. `output` holds what is already waiting to be reported, and the step adds to it.
    pub fn new(clock: Clock, store: &'a mut dyn Store, output: Output) -> Self {
        let (disk, packets) = (Disk::new(store), PacketBuilder::default());
        Self { clock, disk, packets, output, wake: Duration::MAX }
    }

    /// Ends the step. Each of its packets starts with `header`.
    pub fn into_output(self, header: Header) -> Output {
        Output { packets: self.packets.into_packets(header), ..self.output }
    }

    pub fn wake_at(&mut self, time: Duration) {
        self.wake = self.wake.min(time);
    }

    /// Whether `retry` fires at this tick. Either way, asks for a tick when it is next due.
    pub fn retry(&mut self, retry: &mut Retry) -> bool {
        let fires = retry.fires(self.clock);
        self.wake_at(retry.due());
        fires
    }
}
