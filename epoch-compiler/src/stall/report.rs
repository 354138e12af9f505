//! What a process tells its operator about a chain that has stopped.

use std::{fmt, time::Duration};

use certify::{Epoch, EpochId, ValidatorId};
use stake::{Thresholds, Weight};

/// The log has stopped growing here although there is work, and these members seem to be the cause.
///
/// It rests on what peers say and fail to say, so it is a help to operators and proves nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stall {
    /// When the work began to wait, by the validator's clock.
    pub since: Duration,
    /// The members that take no part, heaviest first. This process's own are among them if they sit out.
    pub missing: Vec<Absentee>,
    /// Their weight together.
    pub missing_weight: Weight,
    /// The committee's total weight, and how much of it may be missing.
    pub thresholds: Thresholds,
}

/// A member that takes no part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Absentee {
    /// Its id.
    pub id: ValidatorId,
    /// Its weight.
    pub weight: Weight,
    /// What this process has seen of it.
    pub reason: Absence,
}

/// How a member fails to take part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Absence {
    /// No packet has come from it lately.
    Unreachable,
    /// It says that it signs nothing in this epoch.
    SittingOut,
    /// It says that the proof of a fork has halted it.
    Halted,
    /// It says that it is in this epoch, or in one of this number on another branch.
    OtherEpoch(Epoch),
    /// It says that its last relaunch is the one with this id, which is not this process's last.
    OtherRelaunch(EpochId),
    /// It says that it has not crossed any relaunch, and this process has.
    NotRelaunched,
    /// It answers, but acknowledges no message of the inner protocol.
    NotAcknowledging,
    /// It has not signed the checkpoint that this process has decided. Its stake function or protocol may differ.
    NoVote,
}

impl fmt::Display for Absence {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Unreachable => f.write_str("cannot be reached"),
            Self::SittingOut => f.write_str("sits this epoch out"),
            Self::Halted => f.write_str("is halted by a fork"),
            Self::OtherEpoch(epoch) => write!(f, "is in another epoch, numbered {epoch}"),
            Self::OtherRelaunch(id) => write!(f, "has crossed relaunch {}", id.0),
            Self::NotRelaunched => f.write_str("has not been relaunched"),
            Self::NotAcknowledging => f.write_str("acknowledges no messages"),
            Self::NoVote => f.write_str("has not signed the checkpoint decided here"),
        }
    }
}

/// The most members that one line names.
const MAX_NAMED: usize = 16;

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (total, faulty) = (self.thresholds.total(), self.thresholds.faulty());
        write!(
            f,
            "nothing is being finalized: a weight of {} out of {total} ",
            self.missing_weight
        )?;
        write!(f, "is missing, and at most {faulty} may be")?;
        for Absentee { id, weight, reason } in self.missing.iter().take(MAX_NAMED) {
            write!(f, "; {id} (weight {weight}) {reason}")?;
        }
        match self.missing.len().saturating_sub(MAX_NAMED) {
            0 => Ok(()),
            more => write!(f, "; and {more} more"),
        }
    }
}
