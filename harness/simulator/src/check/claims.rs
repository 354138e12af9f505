//! The claims that runs check, and their verdicts.

use std::fmt;

use serde::{Serialize, Serializer};

use crate::world::World;

/// Something that must hold in a run.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Claim {
    /// Each output of a correct process extends its last one, across crashes too.
    NoRollBack,
    /// The logs of correct processes are consistent, at every step.
    NoDivergence,
    /// Every output is fully certified.
    FullyCertified,
    /// Every accepted transaction is in the log, exactly once.
    FinalOnce,
    /// The chain does not stall, and no correct process stops or sits out an epoch.
    Progress,
    /// Every transaction is final at every correct process within 2Δ + 2ℓ of its submission or GST,
    /// whichever is later. For a follower that slept, the time counts from its waking.
    FinalInTime,
    /// An epoch that opens after GST lasts at least ℓ + Δ.
    EpochLength,
    /// No correct validator signs inconsistent checkpoints, or contradicts its own protocol messages.
    NoDoubleSigning,
    /// All evidence that a correct process holds is valid, and names no correct validator.
    NoFalseAccusation,
    /// Every fork is proven against more than a third of the weight, and without EAAC at every correct process.
    Accountability,
    /// Under EAAC every fork ends in one agreed recovery, in which only the guilty lose stake.
    Recovery,
    /// The predicate with this name is true of the log, across epochs.
    LogProperty(String),
    /// Under EAAC, even if Δ′ is broken, no two correct processes go on with conflicting logs once they can talk.
    NoLastingFork,
    /// While [dust](crate::Faults::dust) attacks, no correct process has more than 256 MiB in its queues.
    BoundedMemory,
    /// Every operator derives the same [relaunch](crate::Faults::relaunch). It keeps the log up to its checkpoint, the
    /// excluded get no seat, no correct validator is slashed, and the proof of an earlier fork halts nobody.
    Relaunch,
    /// Nothing leaves a correct process before the writes that it rests on are durable. A report lists it if the
    /// [disks take time](crate::Faults::disk_latency).
    DurableFirst,
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::NoRollBack => "no roll-back",
            Self::NoDivergence => "no divergence",
            Self::FullyCertified => "every output is fully certified",
            Self::FinalOnce => "every accepted transaction is final once",
            Self::Progress => "every correct process keeps going",
            Self::FinalInTime => "every transaction is final within 2Δ + 2ℓ",
            Self::EpochLength => "after GST an epoch lasts at least ℓ + Δ",
            Self::NoDoubleSigning => "no correct validator signs inconsistent checkpoints",
            Self::NoFalseAccusation => "no correct validator is accused",
            Self::Accountability => "every fork names more than a third of the weight",
            Self::Recovery => "every fork ends in one recovery that costs only the guilty",
            Self::NoLastingFork => "no two correct processes go on with conflicting logs",
            Self::BoundedMemory => "no correct process buffers more than 256 MiB",
            Self::Relaunch => "one relaunch keeps the log, and costs only the excluded",
            Self::DurableFirst => "nothing leaves a process before it is durable",
            Self::LogProperty(name) => return write!(f, "log property {name:?}"),
        })
    }
}

/// A claim that did not hold. It serializes as the text that it displays.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// The claim.
    pub claim: Claim,
    /// Where and how it first failed.
    pub detail: String,
}

impl Claim {
    /// Those that every driver checks on this chain. With a fork to come, consistency is not among them.
    pub(crate) fn of(world: &World) -> Vec<Self> {
        let consistency = match (world.forks_expected, world.genesis.params.eaac) {
            (false, _) => vec![Self::NoDivergence],
            (true, None) => vec![Self::Accountability],
            (true, Some(_)) if world.breaks_delta_prime => {
                vec![Self::Accountability, Self::NoLastingFork]
            }
            (true, Some(_)) => vec![Self::Accountability, Self::NoLastingFork, Self::Recovery],
        };
        let rest =
            vec![Self::FullyCertified, Self::FinalOnce, Self::Progress, Self::NoFalseAccusation];
        let memory = Vec::from_iter((!world.dust.is_empty()).then_some(Self::BoundedMemory));
        let relaunch = Vec::from_iter(world.relaunches.then_some(Self::Relaunch));
        [vec![Self::NoRollBack], consistency, rest, memory, relaunch].concat()
    }

    #[doc(hidden)]
    pub fn failed(self, detail: impl ToString) -> Failure {
        Failure { claim: self, detail: detail.to_string() }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.claim, self.detail)
    }
}

impl Serialize for Failure {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}
