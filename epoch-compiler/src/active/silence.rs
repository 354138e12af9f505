//! Noticing the members that have fallen silent, so that the protocol need not wait for them.
//!
//! A member is silent once it has owed an acknowledgement for some ticks, in which it has sent nothing on its streams. That
//! covers one that is down or cut off, and also one whose link is up while it sits the epoch out. Ticks are counted and not
//! time, so that a process that was itself frozen does not blame the others.
//!
//! A protocol that only waits for its leader sends nothing, so nobody would owe it an answer. While work waits and nothing is
//! decided, every member is therefore asked for an acknowledgement.

use std::collections::{BTreeMap, BTreeSet};

use stake::MemberIndex;

use super::{instance::Instance, journal::Event};
use crate::io::Io;
use crate::timing::{Retry, TICKS_UNTIL_SILENT};

#[derive(Default)]
pub(super) struct Silence {
    /// For each member that owes an acknowledgement, how many ticks have passed since it was last heard.
    ticks: BTreeMap<MemberIndex, u32>,
    /// It is there if work was waiting at the last tick, and nothing has been decided since.
    wait: Option<Wait>,
}

struct Wait {
    retry: Retry,
    /// The members that have been asked for an acknowledgement, and have not been heard since.
    asked: BTreeSet<MemberIndex>,
}

impl Silence {
    pub fn note_decision(&mut self) {
        self.wait = None;
    }
}

impl Instance {
    /// Counts a tick, and brings the protocol's hints in line with the counts. After a reboot that withdraws the hints that
    /// the replay has restored, since their members may be back. `has_work` tells whether the protocol has a batch to decide.
    pub(super) fn count_silence(&mut self, has_work: bool, io: &mut Io) {
        if !self.engine.takes_hints() {
            return;
        }
        self.ask_if_waiting(has_work, io);
        for peer in (0..self.epoch.committee().size() as u32).map(MemberIndex) {
            let before = self.silence.ticks.remove(&peer);
            let ticks = before.map_or(0, |ticks| (ticks + 1).min(TICKS_UNTIL_SILENT));
            let is_asked = self.silence.wait.as_ref().is_some_and(|it| it.asked.contains(&peer));
            let is_owing = is_asked || self.streams.is_owed_by(peer);
            if is_owing {
                self.silence.ticks.insert(peer, ticks);
                if ticks < TICKS_UNTIL_SILENT {
                    io.wake_at(io.clock.now);
                }
            }
            self.hint(peer, is_owing && ticks == TICKS_UNTIL_SILENT);
        }
    }

    fn ask_if_waiting(&mut self, has_work: bool, io: &mut Io) {
        match &mut self.silence.wait {
            _ if !has_work => self.silence.wait = None,
            None => {
                self.silence.wait = Some(Wait { retry: Retry::AT_ONCE, asked: BTreeSet::new() });
                io.wake_at(io.clock.now);
            }
            Some(Wait { retry, asked }) => {
                if io.retry(retry) {
                    *asked = self.streams.ask_for_acknowledgements(io);
                }
            }
        }
    }

    /// Notes a message or an acknowledgement from `peer`.
    pub(super) fn hear_from(&mut self, peer: MemberIndex) {
        if let Some(wait) = &mut self.silence.wait {
            wait.asked.remove(&peer);
        }
        if self.silence.ticks.remove(&peer) == Some(TICKS_UNTIL_SILENT) {
            self.hint(peer, false);
        }
    }

    fn hint(&mut self, peer: MemberIndex, is_silent: bool) {
        if self.engine.hint(self.ids_of(peer), is_silent) {
            self.events.push(Event::Hint { peer, is_silent });
        }
    }
}
