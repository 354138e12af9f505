//! What the parts of a validator share during one step.

use std::time::Duration;

use crate::Output;
use crate::net::post::Post;
use crate::storage::Disk;
use crate::timing::{Clock, Retry};

pub(crate) struct Io<'a> {
    pub clock: Clock,
    pub disk: Disk<'a>,
    pub post: Post,
    pub output: Output,
    /// The earliest time at which some part wants a tick.
    pub wake: Duration,
}

impl Io<'_> {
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
