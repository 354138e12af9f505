//! The event queue that drives virtual time, in the kit and in the simulator.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// Gives events back by time, and those of one time in the order they were added.
pub struct Agenda<E>(BTreeMap<Duration, VecDeque<E>>);

impl<E> Default for Agenda<E> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<E> Agenda<E> {
    pub fn add(&mut self, time: Duration, event: E) {
        self.0.entry(time).or_default().push_back(event);
    }

    /// The earliest time, with all its events.
    pub fn pop(&mut self) -> Option<(Duration, VecDeque<E>)> {
        self.0.pop_first()
    }
}
