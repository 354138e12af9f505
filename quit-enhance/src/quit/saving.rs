//! Saving a running id: the protocol's own state, and all that [`Quit`] keeps for it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Quit, State};
use crate::lanes::Lanes;
use crate::{Batch, Context, Digest, PermissionedId, Protocol, Saved, SavedState, Setup, Timer};

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct SavedId<P: Protocol> {
    id: PermissionedId,
    protocol: Saved,
    started: Duration,
    now: Duration,
    timers: BTreeMap<Timer, Duration>,
    lanes: Lanes<P::Message>,
    hint_timer: Option<Timer>,
    silent: BTreeSet<PermissionedId>,
    log: Digest,
}

impl<P: Protocol> SavedState for SavedId<P> {
    const VERSION: u32 = 1;

    fn visit_batches(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.protocol.visit(visit);
        self.lanes.messages_mut().for_each(|message| P::visit_batches(message, visit));
    }
}

impl<P: Protocol> Quit<P> {
    /// The protocol's state, with its timers, paused messages, hints and [`log`](Self::log). `None` if the protocol does
    /// not [save](Protocol::save), is not running, or has effects that the host has not taken.
    pub fn save(&self) -> Option<Saved> {
        let State::Running { protocol, started } = &self.state else { return None };
        let Context { now, effects, timers, lanes, handling: _, hint_timer, silent } = &self.cx;
        if !effects.is_empty() {
            return None;
        }
        Saved::new(SavedId::<P> {
            id: self.id,
            protocol: protocol.save()?,
            started: *started,
            now: *now,
            timers: timers.clone(),
            lanes: lanes.clone(),
            hint_timer: *hint_timer,
            silent: silent.clone(),
            log: self.log,
        })
    }

    /// The running id that [`save`](Self::save) was called on. The host's clock must go on from where it was then.
    ///
    /// `None` if the save is of another id, if the protocol cannot read it, or if the restored protocol would save
    /// something else, which shows that it has lost a part.
    pub fn restore(config: &P::Config, setup: Setup, saved: &Saved) -> Option<Self> {
        let SavedId::<P> { id, protocol, started, now, timers, lanes, hint_timer, silent, log } =
            saved.read()?;
        if id != setup.id {
            return None;
        }
        let restored = P::restore(config, setup, &protocol)?;
        if restored.save().is_some_and(|again| again.contradicts(&protocol)) {
            return None;
        }
        let cx =
            Context { now, effects: Vec::new(), timers, lanes, handling: 0, hint_timer, silent };
        Some(Self { id, state: State::Running { protocol: restored, started }, cx, log })
    }
}
