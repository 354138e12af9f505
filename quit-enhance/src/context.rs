//! What a protocol can do: send, decide, set timers, pause senders and ask who is silent.
//!
//! The protocol calls these on its [`Context`], which only records them. [`Quit`](crate::Quit) owns the context, and
//! gives the [`Effect`]s to the host.

use std::collections::{BTreeMap, BTreeSet};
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
    /// The timer that announces hints, if the protocol takes them.
    pub(crate) hint_timer: Option<Timer>,
    pub(crate) silent: BTreeSet<PermissionedId>,
}

impl<M> Context<M> {
    pub(crate) fn new() -> Self {
        Self {
            now: Duration::ZERO,
            effects: Vec::new(),
            timers: BTreeMap::new(),
            lanes: Lanes::new(),
            handling: 0,
            hint_timer: None,
            silent: BTreeSet::new(),
        }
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

    /// Asks the host for hints about silent ids, so that the protocol need not wait for a leader that is down. Call it when
    /// the protocol starts. From then on `timer` fires whenever another id [is silent](Self::is_silent), so use that timer
    /// for nothing else.
    pub fn take_hints(&mut self, timer: Timer) {
        self.hint_timer = Some(timer);
    }

    /// Whether the host believes that `id` is down, unreachable, or not taking part. Any message from it ends that. It is
    /// always false unless the protocol [takes hints](Self::take_hints).
    ///
    /// Consistency must not rest on this, since before GST it can be true of any other id. After GST it is never true of
    /// a correct id, and the liveness bound may assume that. It need never be true of a faulty id, and ids can disagree.
    pub fn is_silent(&self, id: PermissionedId) -> bool {
        self.silent.contains(&id)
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
