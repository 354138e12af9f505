//! Noticing the members that have fallen silent, so that the protocol need not wait for them.
//!
//! A member is silent once it has owed an acknowledgement for some ticks, in which it has sent nothing on its streams. That
//! covers one that is down or cut off, and also one whose link is up while it sits the epoch out. Ticks are counted and not
//! time, so that a process that was itself frozen does not blame the others.

use std::collections::BTreeMap;

use stake::MemberIndex;

use super::{instance::Instance, journal::Event};
use crate::{io::Io, timing::TICKS_UNTIL_SILENT};

/// For each member that owes an acknowledgement, how many ticks have passed since it was last heard.
#[derive(Default)]
pub(super) struct Silence(BTreeMap<MemberIndex, u32>);

impl Instance {
    /// Counts a tick, and brings the protocol's hints in line with the counts. After a reboot that withdraws the hints that
    /// the replay has restored, since their members may be back.
    pub(super) fn count_silence(&mut self, io: &mut Io) {
        if !self.engine.takes_hints() {
            return;
        }
        for peer in (0..self.epoch.committee().size() as u32).map(MemberIndex) {
            let before = self.silence.0.remove(&peer);
            let ticks = before.map_or(0, |ticks| (ticks + 1).min(TICKS_UNTIL_SILENT));
            let is_owing = self.streams.is_owed_by(peer);
            if is_owing {
                self.silence.0.insert(peer, ticks);
                if ticks < TICKS_UNTIL_SILENT {
                    io.wake_at(io.clock.now);
                }
            }
            self.hint(peer, is_owing && ticks == TICKS_UNTIL_SILENT);
        }
    }

    /// Notes a message or an acknowledgement from `peer`.
    pub(super) fn hear_from(&mut self, peer: MemberIndex) {
        if self.silence.0.remove(&peer) == Some(TICKS_UNTIL_SILENT) {
            self.hint(peer, false);
        }
    }

    fn hint(&mut self, peer: MemberIndex, is_silent: bool) {
        if self.engine.hint(self.ids_of(peer), is_silent) {
            self.events.push(Event::Hint { peer, is_silent });
        }
    }
}
