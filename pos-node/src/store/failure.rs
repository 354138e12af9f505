//! Remembers that a write has failed, for all of a store's threads.
//!
//! After a failure nothing tells what reached the disk, and a second sync may falsely succeed. So the store must then do
//! nothing more until it is opened again.

use std::io;
use std::sync::{Arc, OnceLock};

pub(super) type Alarm = Arc<dyn Fn() + Send + Sync>;

#[derive(Default)]
pub(super) struct Failure {
    first: OnceLock<(io::ErrorKind, String)>,
    alarm: OnceLock<Alarm>,
}

impl Failure {
    /// Has `alarm` called on whichever thread fails first. Only one alarm can be set.
    pub fn set_alarm(&self, alarm: Alarm) {
        _ = self.alarm.set(alarm);
    }

    /// Gives the cause of the first failure, if there has been one.
    pub fn check(&self) -> io::Result<()> {
        self.first.get().map_or(Ok(()), |(kind, text)| Err(io::Error::new(*kind, text.clone())))
    }

    pub fn unless_failed<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.check()?;
        work().inspect_err(|cause| self.note(cause))
    }

    pub fn note(&self, cause: &io::Error) {
        if self.first.set((cause.kind(), cause.to_string())).is_ok()
            && let Some(alarm) = self.alarm.get()
        {
            alarm();
        }
    }
}
