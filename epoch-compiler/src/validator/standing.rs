//! Telling peers what this process is doing, and acting on what they tell it.

use super::Validator;
use super::state::{Role, State};
use crate::stall::Situation;
use crate::wire::{Activity, Frame, Standing};
use crate::{Damage, StakeFunction, io::Io, net::packets::Link};

impl<S: StakeFunction> Validator<S> {
    fn activity(&self) -> Activity {
        match self.state {
            State::Halted(_) => Activity::Halted,
            State::Running(Role::Following) => Activity::Following,
            State::Running(Role::Entering | Role::Validating(_)) => Activity::Validating,
        }
    }

    pub(super) fn tell_standing(&mut self, link: Link, io: &mut Io) {
        let progress = self.state.listening().map(|epoch| epoch.stream_progress(link));
        let (taken, acknowledged) = progress.unwrap_or_default();
        let standing = Standing {
            epoch: self.chain.epoch.number(),
            id: self.chain.epoch.id(),
            relaunch: self.chain.relaunches.last_crossed_id,
            activity: self.activity(),
            taken,
            acknowledged,
        };
        io.packets.send(link, &Frame::Standing(standing));
    }

    pub(super) fn hear_standing(&mut self, link: Link, standing: Standing) {
        self.roll_call.hear(link.remote, standing, &self.chain);
        if standing.id == self.chain.epoch.id()
            && let Some(epoch) = self.state.listening()
        {
            epoch.compare_streams(link, &standing);
        }
    }

    /// Sits the epoch out if a correct member remembers more of this process than its own store does.
    pub(super) fn sit_out_if_outdated(&mut self, io: &mut Io) {
        if self.state.active().is_some_and(|epoch| epoch.is_outdated(&self.chain)) {
            self.chain.drop_drafts();
            self.sit_out(Damage::Outdated, io);
        }
    }

    pub(super) fn call_roll(&mut self, io: &mut Io) {
        let is_member = self.chain.epoch.committee().member(&self.net.peers.primary()).is_some();
        let situation = Situation {
            chain: &self.chain,
            peers: &self.net.peers,
            activity: self.activity(),
            epoch: if let Role::Validating(epoch) = self.state.role() { Some(epoch) } else { None },
            has_work: self.batches.is_owed_a_decision() || self.chain.drafts().len() > 0,
            may_have_work: is_member && self.batches.pending() > 0,
        };
        self.roll_call.tick(&situation, io);
    }
}
