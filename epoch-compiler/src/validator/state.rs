//! What a process is doing in the current epoch.

use crate::active::ActiveEpoch;

/// A halt suspends the role and keeps it, since a dismissal of the fork resumes the same instance.
pub(super) enum State {
    Running(Role),
    /// The proof of a fork keeps the process from signing and finalizing.
    Halted(Role),
}

pub(super) enum Role {
    /// The epoch has not been started. A process that catches up through several epochs at once starts only the last.
    Entering,
    /// It has no seat in this epoch, or may not use it, and gets the log from a member.
    Following,
    Validating(Box<ActiveEpoch>),
}

impl State {
    pub fn is_halted(&self) -> bool {
        matches!(self, Self::Halted(_))
    }

    pub fn set_halted(&mut self, halted: bool) {
        if halted != self.is_halted() {
            let role = std::mem::replace(self.role_mut(), Role::Entering);
            *self = if halted { Self::Halted(role) } else { Self::Running(role) };
        }
    }

    pub fn role(&self) -> &Role {
        let (Self::Running(role) | Self::Halted(role)) = self;
        role
    }

    pub fn role_mut(&mut self) -> &mut Role {
        let (Self::Running(role) | Self::Halted(role)) = self;
        role
    }

    pub fn is_entering(&self) -> bool {
        matches!(self.role(), Role::Entering)
    }

    /// The epoch to run and sign in. There is none while the process is halted.
    pub fn active(&mut self) -> Option<&mut ActiveEpoch> {
        if let Self::Running(Role::Validating(epoch)) = self { Some(epoch) } else { None }
    }

    /// The epoch to buffer peers' frames in, which goes on during a halt.
    pub fn listening(&mut self) -> Option<&mut ActiveEpoch> {
        if let Role::Validating(epoch) = self.role_mut() { Some(epoch) } else { None }
    }
}
