//! What a step produces.

use std::{fmt, time::Duration};

use certify::{
    Checkpoint, Epoch, EpochCommittee, Evidence, Ruling, Sequence, Succession, ValidatorId,
};
use log_core::{Batch, Head, Position};
use stake::{MapError, Stake};

use crate::{Error, Key, Packet, ProtocolChoice, ProtocolError, Segment, Store};

/// A step's output, which rests on writes that are not durable yet. The only way to it is through
/// [`sync`](Self::sync), so nothing can be sent, acknowledged or reported too early. It borrows the validator and its
/// store, so no step can come between.
#[must_use = "nothing leaves the validator until this is synced"]
pub struct Unsynced<'a> {
    pub(crate) output: Output,
    /// The store, if the output rests on writes to it.
    pub(crate) written: Option<&'a mut dyn Store>,
    pub(crate) stopped: &'a mut bool,
}

impl Unsynced<'_> {
    /// Makes durable whatever the output rests on, and gives it. If this fails or is not called, the validator has
    /// [stopped](Error::Stopped), and must be opened again.
    pub fn sync(self) -> Result<Output, Error> {
        if let Some(store) = self.written {
            store.sync()?;
        }
        *self.stopped = false;
        Ok(self.output)
    }
}

impl fmt::Debug for Unsynced<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Unsynced").finish_non_exhaustive()
    }
}

/// What to send and report. Everything it rests on is durable.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Output {
    /// To send over authenticated, private links, which may lose, repeat and reorder them.
    pub packets: Vec<Packet>,
    /// Submitted transactions that will now be finalized, whatever happens to this process, as long as
    /// it comes back.
    pub accepted: Vec<Batch>,
    /// A recovery from a fork, which is the only way that the log can shrink. Apply it before `finalized`.
    pub recovered: Option<Box<Recovery>>,
    /// What the log has grown by, in order.
    pub finalized: Vec<Finalized>,
    /// The epoch that this process has entered. An epoch that it only passed through while catching up is left out.
    pub entered: Vec<EpochStart>,
    /// Valid evidence that this process has come to hold. A proof that halts it is given again after a reboot.
    pub accusations: Vec<Accusation>,
    /// What an operator should hear of.
    pub warnings: Vec<Warning>,
}

impl Output {
    /// Whether there is nothing to send or report.
    pub fn is_empty(&self) -> bool {
        let Self { packets, accepted, recovered, finalized, entered, accusations, warnings } = self;
        let counts = [
            packets.len(),
            accepted.len(),
            finalized.len(),
            entered.len(),
            accusations.len(),
            warnings.len(),
        ];
        recovered.is_none() && counts == [0; 6]
    }
}

/// A fully certified extension of the log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finalized {
    /// The position of its first entry.
    pub start: Position,
    /// The new entries and their certificate.
    pub segment: Segment,
    /// If it closes an epoch, what governs the next.
    pub succession: Option<Succession>,
}

/// Evidence, with the epoch whose members it names.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Accusation {
    /// The proof.
    pub evidence: Evidence,
    /// The epoch of the offence.
    pub epoch: EpochCommittee,
}

/// The log has gone back to where a forked epoch opened. The transactions since then are pending again.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recovery {
    /// The ruling that ordered the restart. It names who is slashed.
    pub ruling: Ruling,
    /// The last checkpoint that stays final. Later numbers will be used again.
    pub sequence: Sequence,
    /// The head of the log at that checkpoint.
    pub head: Head,
}

/// An epoch, as a process enters it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EpochStart {
    /// The epoch's number and members.
    pub epoch: EpochCommittee,
    /// Whether this process runs the protocol in it.
    pub validating: bool,
    /// The protocol that it runs.
    pub protocol: ProtocolChoice,
    /// `None` if this process lacks that protocol.
    pub pace: Option<Pace>,
}

/// The times of one epoch, which follow from its protocol and its leader schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pace {
    /// The paper's ℓ: the inner protocol's bound, and what the compiler adds.
    pub liveness_bound: Duration,
    /// How long each member waits before it issues FINISH.
    pub length: Duration,
}

/// Something amiss that does not stop the process.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Warning {
    /// No new committee could be chosen.
    #[error("epoch {epoch} keeps the last committee, because {cause}")]
    CommitteeKept {
        /// The epoch that has the old committee.
        epoch: Epoch,
        /// Why the candidates make no committee.
        cause: MapError,
    },
    /// A quorum has voted for a protocol that the chain cannot change to.
    #[error("epoch {epoch} keeps the last protocol in spite of the vote, because {reason}")]
    ProtocolKept {
        /// The epoch that has the old protocol.
        epoch: Epoch,
        /// Why the chain cannot change to the protocol.
        reason: String,
    },
    /// This process cannot run the epoch's protocol. If it is a member, it counts as a fault until it is
    /// opened with a registry that can.
    #[error("only following epoch {epoch}, because {cause}")]
    CannotRun {
        /// The epoch.
        epoch: Epoch,
        /// Why the registry cannot load the protocol.
        cause: ProtocolError,
    },
    /// The genesis asks for epochs shorter than ℓ + Δ. Given once.
    #[error(
        "epochs last {length:?}, less than ℓ + Δ = {full:?}, so finality within 2Δ + 2ℓ is not guaranteed"
    )]
    ShortEpochs {
        /// The length asked for.
        length: Duration,
        /// ℓ + Δ.
        full: Duration,
    },
    /// This process cannot tell what it has signed. Its journal is left as it is until the epoch
    /// ends, so mending the cause and rebooting undoes this.
    #[error("signing nothing in epoch {epoch}, which counts as a fault: {cause}")]
    NotSigning {
        /// The epoch that it sits out.
        epoch: Epoch,
        /// What keeps the process from knowing what it has signed.
        cause: Damage,
    },
    /// This process holds the proof of a fork. Without EAAC it never finalizes again, unless it turns out to have been
    /// lagging and the proof has [expired](Self::ExpiredFork).
    #[error("epoch {0} forked, so nothing more is signed or finalized")]
    Halted(Epoch),
    /// The proof that halted this process came too late to undo the chain. It will only slash.
    #[error("the fork of epoch {0} is dismissed, and the chain goes on")]
    Dismissed(Epoch),
    /// A key that has been erased from the store was given again, so a copy of it survives.
    #[error("the first signing key of {0} still exists outside the store; destroy it")]
    KeyNotErased(ValidatorId),
    /// The committee lists another signing key than this process holds.
    #[error("validator {id} is a member of epoch {epoch}, but this process lacks its signing key")]
    WrongKey {
        /// The epoch.
        epoch: Epoch,
        /// The identifier that sits it out.
        id: ValidatorId,
    },
    /// The inner protocol sent a message that no link takes, which breaks its contract.
    #[error(
        "the inner protocol sent a message that is too large, is nested too deeply or cannot be encoded; it is dropped"
    )]
    Unsendable,
    /// Part of the stored log is lost. Peers that ask for it turn to others.
    #[error("a peer asked for {0}, which is missing or damaged")]
    CannotServe(Key),
    /// A peer no longer has the entries that this process needs next. If none has, it must [join](crate::Join)
    /// again from a snapshot.
    #[error(
        "{peer} says that it keeps the log only from checkpoint {first} on, and this process is further behind"
    )]
    Pruned {
        /// Who was asked.
        peer: ValidatorId,
        /// Where its log begins.
        first: Sequence,
    },
    /// A stored batch of this process's clients cannot be read. After a crash, that is a write which
    /// was cut short and never reported as accepted.
    #[error("dropped an unreadable batch from the stored pool")]
    UnreadableBatch,
    /// Two conflicting checkpoints are final, and the members have not agreed on a restart in time. One of EAAC's
    /// assumptions has failed, so this process stays halted.
    #[error("epoch {0} has two final branches and no agreed restart, so this process stays halted")]
    Unrecoverable(Epoch),
    /// A valid ruling contradicts how the epoch has ended at this process. One of EAAC's assumptions has failed, so this
    /// process stays halted.
    #[error(
        "the fork of epoch {0} was settled in two different ways, so this process stays halted"
    )]
    RivalRulings(Epoch),
    /// A ruling has valid signatures, but restarts the chain with another committee or stake than this process derives.
    #[error(
        "a ruling on epoch {0} is ignored: either old keys have forged it, or this process's stake function differs from the others'"
    )]
    UnusableRuling(Epoch),
    /// The proof of a fork is so old that keys without stake could have forged it, so it halts nothing.
    #[error(
        "epoch {0} is proven to have forked, but too long ago to halt the chain; compare this log with one that you trust"
    )]
    ExpiredFork(Epoch),
    /// The genesis has a Δ′ that one lost packet can break. Given once.
    #[error(
        "Δ′ is {delta_prime:?}, but making up for one lost packet can take {least:?}, so a fork may end in a halt and not in a recovery"
    )]
    ShortDeltaPrime {
        /// The Δ′ that the genesis sets.
        delta_prime: Duration,
        /// The shortest Δ′ that gets no warning, which is 20Δ.
        least: Duration,
    },
    /// The epoch has over 7,000 members, or keys that take more room than 1 KiB for each of that many.
    #[error(
        "the committee of epoch {0} is so large that a proof or a ruling about it may not fit a packet"
    )]
    LargeCommittee(Epoch),
    /// Over a tenth of the stake has no weight in the committee, because it has no seat or was lost in rounding. The
    /// thresholds are shares of the seated stake only.
    #[error(
        "the committee of epoch {epoch} stands for only {seated} of the {total} staked, so it takes a share of only the smaller amount to stall or fork the chain"
    )]
    StakeLeftOut {
        /// The epoch.
        epoch: Epoch,
        /// The stake that the committee's weights stand for.
        seated: Stake,
        /// The stake of all candidates.
        total: Stake,
    },
    /// The stake function's state has grown to a quarter of what a snapshot can hold.
    #[error(
        "the state takes {size} bytes, and no process can join from a snapshot of over {limit}"
    )]
    LargeState {
        /// The size of the encoded state.
        size: usize,
        /// The most that a snapshot can hold.
        limit: usize,
    },
    /// This process has crossed a relaunch that it was [told of](crate::Options::relaunches), and may have voted past that
    /// checkpoint. The transactions behind such a vote are pending again, as far as the store had them.
    #[error(
        "the relaunch at checkpoint {0} drops later votes of this process, which may be final elsewhere"
    )]
    VoteDropped(Sequence),
    /// A stored message of the inner protocol, to or from this member, is damaged. The two may not hear each other's
    /// protocol for the rest of the epoch, but both can still follow the log.
    #[error("a stored protocol message to or from {0} is damaged")]
    LostMessage(ValidatorId),
}

/// Why a validator cannot go on signing in an epoch.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    /// The journal is damaged, or comes from an older backup.
    #[error("the journal has {found} intact records, and the signer's record counts {expected}")]
    ShortJournal {
        /// How many can be read.
        found: u64,
        /// How many were durable.
        expected: u64,
    },
    /// The protocol has changed, or is not deterministic.
    #[error("replaying journal record {0} gives other outputs than it first did")]
    ReplayDiffers(u64),
    /// The signer's record is lost.
    #[error("the signer's record is missing or damaged")]
    NoSignerRecord,
    /// The operator says so, by [`Options::sign_from`](crate::Options::sign_from).
    #[error("it is set to sign only from epoch {0} on")]
    Withheld(Epoch),
    /// The log comes from an older backup.
    #[error("the signer's record is from the later epoch {0}")]
    SignedLater(Epoch),
    /// The protocol is not consistent, or too much weight is faulty.
    #[error("it decided {0:?}, which is not what a quorum certified")]
    Conflict(Box<Checkpoint>),
    /// More than f of the weight remembers messages to or from this process that its store lacks. The store comes from
    /// a backup, signer's record and all, or another process runs the same validator.
    #[error("its peers remember messages that it does not, so its store is an old copy")]
    Outdated,
    /// The last save of the inner protocol, or a batch that it names, is damaged or from a later release.
    #[error("the saved state of its protocol needs {0}, which cannot be read")]
    UnreadableSave(Key),
    /// The protocol has changed how it saves its state, its `restore` is wrong, or the process has other identities than
    /// when it saved.
    #[error("its protocol cannot restore the state that it saved, or it now runs other identities")]
    NotRestored,
    /// The log comes from an older backup than the last save of the inner protocol. Reboot once it has caught up.
    #[error(
        "the log ends at checkpoint {found}, and had reached {expected} when its protocol was saved"
    )]
    ShortLog {
        /// The log's last checkpoint.
        found: Sequence,
        /// The last checkpoint at the time of the save.
        expected: Sequence,
    },
}
