//! What a protocol can do: send, decide, set timers and pause senders.
//!
//! The protocol calls these on its [`Context`], which only records them. [`Quit`](crate::Quit) owns the context, and
//! gives the [`Effect`]s to the host.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Batch, PermissionedId, Timer, lanes::Lanes};

/// What a protocol has done that its host must carry out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect<M> {
    /// Deliver a message.
    Send {
        /// The id to deliver it to. `None` means every id, the sender included.
        to: Option<PermissionedId>,
        /// The message to deliver.
        message: M,
    },
    /// Append these batches to the log, as one decision. There is at least one.
    Decide(Vec<Batch>),
}

/// The only way for a protocol to act on the outside world.
#[derive(Debug)]
pub struct Context<M> {
    pub(crate) now: Duration,
    pub(crate) effects: Vec<Effect<M>>,
    pub(crate) timers: BTreeMap<Timer, Duration>,
    pub(crate) lanes: Lanes<M>,
    /// The size of the message being handled. If the protocol pauses the message, this is added to the size of its
    /// sender's queue.
    pub(crate) handling: usize,
}

impl<M> Context<M> {
    pub(crate) fn new() -> Self {
        let (effects, timers) = (Vec::new(), BTreeMap::new());
        Self { now: Duration::ZERO, effects, timers, lanes: Lanes::new(), handling: 0 }
    }

    /// The time since this instance started, by this process's clock. It never goes back.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// Sends to one id, which may be this one.
    pub fn send(&mut self, to: PermissionedId, message: M) {
        self.effects.push(Effect::Send { to: Some(to), message });
    }

    /// Sends to every id, this one included.
    pub fn broadcast(&mut self, message: M) {
        self.effects.push(Effect::Send { to: None, message });
    }

    /// Appends batches to the log, irrevocably. Deciding no batches does nothing.
    pub fn decide(&mut self, batches: Vec<Batch>) {
        if !batches.is_empty() {
            self.effects.push(Effect::Decide(batches));
        }
    }

    /// Starts `timer`, or restarts it if it is running. It fires once, `after` this long.
    pub fn set_timer(&mut self, timer: Timer, after: Duration) {
        self.timers.insert(timer, self.now.saturating_add(after));
    }

    /// Stops `timer`, if it is running.
    pub fn cancel_timer(&mut self, timer: Timer) {
        self.timers.remove(&timer);
    }

    /// Hands back a message that is too far ahead to handle yet, and pauses its sender. That message and all later ones
    /// from the sender are queued, and are delivered in order after [`resume`](Self::resume). So a protocol with a
    /// limited look-ahead never has to drop a message.
    ///
    /// The messages that this id needs in order to catch up must not be stuck behind the paused one. Either the same
    /// sender must have sent them earlier, or other ids must send them.
    pub fn pause(&mut self, from: PermissionedId, message: M) {
        self.lanes.pause(from, message, self.handling);
    }

    /// Lets a paused sender's messages through again, once the current call of `Protocol::step` returns.
    pub fn resume(&mut self, from: PermissionedId) {
        self.lanes.resume(from);
    }

    /// Resumes every paused sender.
    pub fn resume_all(&mut self) {
        self.lanes.resume_all();
    }

    /// Runs `inner`, and returns what it sent and decided instead of passing that to the host. This is for a protocol
    /// that wraps another and changes what it does, such as an attacker in a test.
    pub fn intercept(&mut self, inner: impl FnOnce(&mut Self)) -> Vec<Effect<M>> {
        let before = self.effects.len();
        inner(self);
        self.effects.split_off(before)
    }

    /// Sends or decides, as `effect` says.
    pub fn perform(&mut self, effect: Effect<M>) {
        match effect {
            Effect::Decide(batches) => self.decide(batches),
            send => self.effects.push(send),
        }
    }
}
