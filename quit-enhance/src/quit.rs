//! The paper's quit-enhanced protocol.
//!
//! [`Quit`] wraps any [`Protocol`] so that an epoch can start it late and stop it at any time. Hosts run a protocol
//! only through this wrapper.

mod saving;

use std::{mem, ops::RangeInclusive, sync::Arc, time::Duration};

use crate::{Batch, Context, Digest, Effect, Hasher, Input, PermissionedId, Protocol, Setup};

/// One id of the protocol `P`, which can be started and can quit: the paper's *quit(P)*.
///
/// Before [`start`](Self::start) it is silent, and keeps its inputs for later. After
/// [`quit`](Self::quit) its log is frozen and it sends nothing. To the other ids that looks like a
/// slow network, so quitting cannot break the consistency of `P`, however many ids do it.
///
/// It also keeps the protocol's timers and paused messages. A host gives it inputs, calls [`fire`](Self::fire) at the
/// [`deadline`](Self::deadline), and carries out the [effects](Self::take_effects). The host may use any clock for
/// `now`, but must use the same one in every call.
pub struct Quit<P: Protocol> {
    id: PermissionedId,
    state: State<P>,
    cx: Context<P::Message>,
    log: Digest,
}

enum State<P: Protocol> {
    Waiting { config: Arc<P::Config>, setup: Setup, inputs: Vec<(Input<P::Message>, usize)> },
    Running { protocol: P, started: Duration },
    Quit,
}

impl<P: Protocol> Quit<P> {
    /// An id that has not started.
    pub fn new(config: Arc<P::Config>, setup: Setup) -> Self {
        let log = setup.genesis.root;
        Self {
            id: setup.id,
            state: State::Waiting { config, setup, inputs: Vec::new() },
            cx: Context::new(),
            log,
        }
    }

    /// Starts the protocol, unless it has started or quit.
    pub fn start(&mut self, now: Duration) {
        match mem::replace(&mut self.state, State::Quit) {
            State::Waiting { config, setup, inputs } => {
                let protocol = P::start(&config, setup, &mut self.cx);
                self.state = State::Running { protocol, started: now };
                inputs.into_iter().for_each(|(input, size)| self.step(now, input, size));
            }
            other => self.state = other,
        }
    }

    /// Stops the protocol for good. Messages and decisions that the host has not taken yet are dropped.
    pub fn quit(&mut self) {
        self.state = State::Quit;
        self.cx = Context::new();
    }

    /// Gives the protocol a batch to order.
    pub fn feed(&mut self, now: Duration, batch: Batch, yours: bool) {
        self.step(now, Input::Batch { batch, yours }, 0);
    }

    /// Gives the protocol a message. If the message has to wait, its `size` counts towards [`paused`](Self::paused).
    pub fn deliver(
        &mut self,
        now: Duration,
        from: PermissionedId,
        message: P::Message,
        size: usize,
    ) {
        self.step(now, Input::Message { from, message }, size);
    }

    /// Whether the protocol is running and has asked for [hints](Self::hint).
    pub fn takes_hints(&self) -> bool {
        self.cx.hint_timer.is_some()
    }

    /// Says that another id is [silent](Context::is_silent), or that it is back. Returns whether that changed anything. If
    /// so, a host that replays its calls must replay this one, and a timer may now be due.
    pub fn hint(&mut self, id: PermissionedId, is_silent: bool) -> bool {
        let Some(timer) = self.cx.hint_timer.filter(|_| id != self.id) else { return false };
        if !is_silent {
            return self.cx.silent.remove(&id);
        }
        let is_new = self.cx.silent.insert(id);
        if is_new {
            self.cx.set_timer(timer, Duration::ZERO);
        }
        is_new
    }

    /// When the next timer is due.
    pub fn deadline(&self) -> Option<Duration> {
        let State::Running { started, .. } = self.state else { return None };
        self.cx.timers.values().min().map(|due| started.saturating_add(*due))
    }

    /// Fires the earliest timer, if it is due.
    pub fn fire(&mut self, now: Duration) {
        let earliest = self.cx.timers.iter().min_by_key(|(_, due)| **due).map(|(timer, _)| *timer);
        if let Some(timer) = earliest.filter(|_| self.deadline() <= Some(now)) {
            self.cx.timers.remove(&timer);
            self.step(now, Input::Timer(timer), 0);
        }
    }

    /// Each paused sender, with the size of the messages held for it. A host keeps this bounded by
    /// taking no more from that sender.
    pub fn paused(&self) -> impl Iterator<Item = (PermissionedId, usize)> {
        self.paused_among(PermissionedId(0)..=PermissionedId(u32::MAX))
    }

    /// Like [`paused`](Self::paused), for these senders only.
    pub fn paused_among(
        &self,
        senders: RangeInclusive<PermissionedId>,
    ) -> impl Iterator<Item = (PermissionedId, usize)> {
        self.cx.lanes.sizes(senders)
    }

    /// Takes out the messages that are held for these senders, in order, so that the host can keep them outside memory.
    /// The senders stay paused. Once one no longer is, the host must deliver its messages again before any newer ones.
    #[must_use]
    pub fn unload(
        &mut self,
        senders: RangeInclusive<PermissionedId>,
    ) -> Vec<(PermissionedId, P::Message)> {
        self.cx.lanes.unload(senders)
    }

    /// Takes the messages that the protocol has sent, and the decisions that it has made, since the last call.
    #[must_use]
    pub fn take_effects(&mut self) -> Vec<Effect<P::Message>> {
        for effect in &self.cx.effects {
            if let Effect::Decide(batches) = effect {
                let mut hasher = Hasher::new("decision");
                hasher.digest(&self.log);
                batches.iter().for_each(|batch| _ = hasher.digest(&batch.digest()));
                self.log = hasher.finish();
            }
        }
        mem::take(&mut self.cx.effects)
    }

    /// A digest of this id's log: the decisions that `take_effects` has returned so far, with their boundaries.
    pub fn log(&self) -> Digest {
        self.log
    }

    fn step(&mut self, now: Duration, input: Input<P::Message>, size: usize) {
        let (protocol, started) = match &mut self.state {
            State::Waiting { inputs, .. } => return inputs.push((input, size)),
            State::Running { protocol, started } => (protocol, *started),
            State::Quit => return,
        };
        let cx = &mut self.cx;
        cx.now = cx.now.max(now.saturating_sub(started));
        cx.handling = size;
        match input {
            Input::Message { from, message } => {
                cx.silent.remove(&from);
                if let Some(message) = cx.lanes.admit(from, message, size) {
                    protocol.step(Input::Message { from, message }, cx);
                }
            }
            other => protocol.step(other, cx),
        }
        while let Some((from, message, size)) = cx.lanes.next() {
            cx.handling = size;
            protocol.step(Input::Message { from, message }, cx);
        }
    }
}
