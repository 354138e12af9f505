//! Following a chain by its certificates alone.
//!
//! A [`LightClient`] starts from the first epoch's committee, and checks one [`Transition`] for each epoch to learn the
//! next. It can then verify that an entry is final, from a certificate and a Merkle proof.

use alloc::{vec, vec::Vec};

use log_core::{ConsistencyProof, Digest, Head, InclusionProof, ProofError};
use serde::{Deserialize, Serialize};

use crate::{
    Certificate, CertificateError, Checkpoint, Conflict, Epoch, EpochCommittee, Evidence,
    EvidenceError, Relaunch, Ruling, RulingError, RulingOutcome, Sequence, Succession,
};

/// Why a [`LightClient`] or a [`CertifiedLog`](crate::CertifiedLog) rejects its input. A rejected input leaves it
/// unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ExtendError {
    /// The current committee did not make the checkpoint final.
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    /// The checkpoint does not come after the last one.
    #[error("checkpoint {found} does not come after checkpoint {last}")]
    Stale {
        /// The number of the last checkpoint that was accepted.
        last: Sequence,
        /// The number of the checkpoint that was offered.
        found: Sequence,
    },
    /// The entries do not lead from the last head to the certified one.
    #[error("the entries lead to {found:?}, but {certified:?} is certified")]
    WrongEntries {
        /// The head in the certificate.
        certified: Head,
        /// The head after the entries.
        found: Head,
    },
    /// The proof does not show that the certified head extends the last one.
    #[error("the head is not shown to extend the last one: {0}")]
    NotExtended(#[from] ProofError),
    /// The proof does not show that the certified log holds the entry.
    #[error("the entry is not shown to be in the certified log: {0}")]
    NotIncluded(ProofError),
    /// A checkpoint from the middle of an epoch was offered as its closing.
    #[error("the checkpoint does not close its epoch")]
    NotClosing,
    /// A closing checkpoint came with no succession, or with another than it commits to.
    #[error("the closing checkpoint needs the succession that it commits to")]
    WrongSuccession,
    /// The epoch is not known or was undone by a recovery, or a ruling is about an epoch that can no longer be
    /// recovered.
    #[error("epoch {0} is not known, was undone, or can no longer be recovered")]
    OtherEpoch(Epoch),
    /// The evidence is invalid.
    #[error(transparent)]
    Evidence(#[from] EvidenceError),
    /// The ruling is invalid.
    #[error(transparent)]
    Ruling(#[from] RulingError),
}

/// How an epoch ended, on the way to the current one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transition {
    /// The epoch closed normally.
    Closing {
        /// The certificate of the epoch's last checkpoint.
        certificate: Certificate,
        /// The succession that the checkpoint commits to.
        succession: Succession,
    },
    /// The epoch forked, and this ruling restarted the chain.
    Recovery(Ruling),
}

impl Transition {
    /// The epoch that this transition claims to open. A recovery skips one number, because a branch of the fork may
    /// have used it.
    pub fn opens(&self) -> Epoch {
        match self {
            Self::Closing { certificate, .. } => certificate.checkpoint().epoch.next(),
            Self::Recovery(ruling) => ruling.verdict.epoch.next().next(),
        }
    }

    /// Checks that this transition ended `epoch`. Returns the epoch that it opens, and that epoch's succession.
    pub fn verify(
        &self,
        epoch: &EpochCommittee,
    ) -> Result<(EpochCommittee, &Succession), ExtendError> {
        let opened = match self {
            Self::Closing { certificate, succession } => {
                certificate.verify(epoch)?;
                epoch
                    .next_unverified(certificate.checkpoint(), succession)
                    .map(|next| (next, succession))
            }
            Self::Recovery(ruling) => {
                ruling.verify(epoch)?;
                epoch.restart_unverified(&ruling.verdict).zip(ruling.verdict.restart.as_ref())
            }
        };
        opened.ok_or(ExtendError::WrongSuccession)
    }
}

/// A client that knows what is final from the genesis and one closing certificate for each epoch, without any entries.
/// It keeps each epoch's committee, so that it can verify evidence.
#[derive(Clone, Debug)]
pub struct LightClient {
    /// The epochs that lead to the current one, which is last.
    epochs: Vec<Opening>,
    last: Tip,
}

/// The end of a log: its last checkpoint's number, and its head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Tip {
    sequence: Sequence,
    head: Head,
}

#[derive(Clone, Debug)]
struct Opening {
    epoch: EpochCommittee,
    /// The end of the log at the moment when the epoch opened.
    on: Tip,
    by: OpenedBy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum OpenedBy {
    /// The genesis counts as a closing.
    Closing,
    Ruling,
    Relaunch,
}

impl LightClient {
    /// A client of the chain with this [first](EpochCommittee::first) epoch.
    pub fn new(first: EpochCommittee) -> Self {
        let last = Tip { sequence: Sequence(0), head: Head::empty() };
        Self { epochs: vec![Opening { epoch: first, on: last, by: OpenedBy::Closing }], last }
    }

    /// Moves to a later checkpoint of the current epoch, which `proof` shows to extend the last. A closing
    /// checkpoint, and no other, comes with its `succession`.
    pub fn update(
        &mut self,
        certificate: &Certificate,
        proof: &ConsistencyProof,
        succession: Option<&Succession>,
    ) -> Result<(), ExtendError> {
        let last = self.head();
        self.advance(certificate, succession, |head| Ok(proof.verify(&last, head)?))
    }

    /// Moves past the end of the current epoch. No proof that the log was extended is needed, since correct members
    /// sign only extensions of it.
    pub fn follow(&mut self, transition: &Transition) -> Result<(), ExtendError> {
        match transition {
            Transition::Closing { certificate, succession } => {
                self.advance(certificate, Some(succession), |_| Ok(()))
            }
            Transition::Recovery(ruling) => match self.recover(ruling)? {
                RulingOutcome::Restarted => Ok(()),
                RulingOutcome::Dismissed => Err(ExtendError::WrongSuccession),
            },
        }
    }

    /// Checks that the entry with this id is in the log that `certificate` makes final, in any epoch so far.
    /// The client must have followed every recovery and relaunch, or that log may have been undone. If a relaunch has
    /// kept one branch of a fork, an earlier certificate may be of the other: use [`verify_final`](Self::verify_final).
    pub fn verify_certified(
        &self,
        id: &Digest,
        proof: &InclusionProof,
        certificate: &Certificate,
    ) -> Result<(), ExtendError> {
        let Checkpoint { epoch, sequence, head, .. } = *certificate.checkpoint();
        let next = self.epochs.get(self.epochs.partition_point(|it| it.epoch.number() <= epoch));
        let undone = next.is_some_and(|next| match next.by {
            OpenedBy::Closing => false,
            OpenedBy::Ruling => true,
            OpenedBy::Relaunch => {
                head != next.on.head
                    && (sequence >= next.on.sequence || head.len >= next.on.head.len)
            }
        });
        certificate.verify(
            self.epoch_at(epoch).filter(|_| !undone).ok_or(ExtendError::OtherEpoch(epoch))?,
        )?;
        proof.verify(id, &head).map_err(ExtendError::NotIncluded)
    }

    pub(crate) fn advance(
        &mut self,
        certificate: &Certificate,
        succession: Option<&Succession>,
        extends: impl FnOnce(&Head) -> Result<(), ExtendError>,
    ) -> Result<(), ExtendError> {
        let checkpoint = certificate.checkpoint();
        certificate.verify(self.epoch())?;
        if checkpoint.sequence <= self.sequence() {
            return Err(ExtendError::Stale { last: self.sequence(), found: checkpoint.sequence });
        }
        extends(&checkpoint.head)?;
        let on = Tip { sequence: checkpoint.sequence, head: checkpoint.head };
        if checkpoint.completed() {
            let next = succession
                .and_then(|succession| self.epoch().next_unverified(checkpoint, succession));
            let epoch = next.ok_or(ExtendError::WrongSuccession)?;
            // Every epoch is kept, so a closed one gives up the precomputed multiples of its keys, which can take megabytes.
            if let Some(Opening { epoch: closed, .. }) = self.epochs.last_mut() {
                *closed = closed.sibling(closed.number(), closed.id(), closed.members().clone());
            }
            self.epochs.push(Opening { epoch, on, by: OpenedBy::Closing });
        } else if succession.is_some() {
            return Err(ExtendError::NotClosing);
        }
        self.last = on;
        Ok(())
    }

    /// Follows a ruling on the current epoch or the one that closed before it. A restart takes the head *back* to where
    /// the forked epoch opened, so the entries after that point are no longer final.
    pub fn recover(&mut self, ruling: &Ruling) -> Result<RulingOutcome, ExtendError> {
        let recoverable = if self.current().by == OpenedBy::Closing { 2 } else { 1 };
        let mut latest = self.epochs.iter().enumerate().rev().take(recoverable);
        let forked = latest.find(|(_, opening)| opening.epoch.number() == ruling.verdict.epoch);
        let (place, Opening { epoch, on, .. }) =
            forked.ok_or(ExtendError::OtherEpoch(ruling.verdict.epoch))?;
        ruling.verify(epoch)?;
        let (Some(epoch), on) = (epoch.restart_unverified(&ruling.verdict), *on) else {
            return Ok(RulingOutcome::Dismissed);
        };
        self.epochs.truncate(place + 1);
        self.epochs.push(Opening { epoch, on, by: OpenedBy::Ruling });
        self.last = on;
        Ok(RulingOutcome::Restarted)
    }

    /// Crosses a relaunch of the current epoch or of an earlier one. The head moves to the relaunch's, which may be
    /// *back*. No committee has signed a relaunch, so first compare its [id](Relaunch::id) with one that you trust.
    pub fn relaunch(&mut self, relaunch: &Relaunch) -> Result<(), ExtendError> {
        let unknown = ExtendError::OtherEpoch(relaunch.ended);
        let ended = self.opening(relaunch.ended).ok_or(unknown)?;
        let epoch = relaunch.opens(&ended.epoch).ok_or(unknown)?;
        let on = Tip { sequence: relaunch.sequence, head: relaunch.head };
        if on.sequence < ended.on.sequence {
            return Err(ExtendError::Stale { last: ended.on.sequence, found: on.sequence });
        }
        self.epochs.retain(|opening| opening.epoch.number() <= relaunch.ended);
        self.epochs.push(Opening { epoch, on, by: OpenedBy::Relaunch });
        self.last = on;
        Ok(())
    }

    /// Checks that the entry with this id is final. The proof must be for the log at [`head`](Self::head).
    pub fn verify_final(&self, id: &Digest, proof: &InclusionProof) -> Result<(), ProofError> {
        proof.verify(id, &self.head())
    }

    /// Checks evidence about any epoch so far. Returns the conflict, and the committee of the epoch whose members it
    /// accuses.
    pub fn verify_evidence(
        &self,
        evidence: &Evidence,
    ) -> Result<(Conflict, &EpochCommittee), ExtendError> {
        let epoch =
            self.epoch_at(evidence.epoch()).ok_or(ExtendError::OtherEpoch(evidence.epoch()))?;
        Ok((evidence.verify(epoch)?, epoch))
    }

    /// The last head known to be final.
    pub fn head(&self) -> Head {
        self.last.head
    }

    /// The number of the last checkpoint known to be final.
    pub fn sequence(&self) -> Sequence {
        self.last.sequence
    }

    /// The epoch that must certify the next checkpoint.
    pub fn epoch(&self) -> &EpochCommittee {
        &self.current().epoch
    }

    /// The committee of the current epoch or an earlier one, by the epoch's number. `None` if the client knows no such
    /// epoch.
    pub fn epoch_at(&self, epoch: Epoch) -> Option<&EpochCommittee> {
        self.opening(epoch).map(|opening| &opening.epoch)
    }

    /// The paper's `completed`: whether the log ends an epoch. The genesis log does.
    pub fn completed(&self) -> bool {
        self.current().on == self.last
    }

    /// The paper's `ep_prefix`: the log that closed `epoch`, if it has closed.
    pub fn ep_prefix(&self, epoch: Epoch) -> Option<Head> {
        self.opening(epoch.next())
            .filter(|next| next.by == OpenedBy::Closing)
            .map(|next| next.on.head)
    }

    fn opening(&self, epoch: Epoch) -> Option<&Opening> {
        let place = self.epochs.binary_search_by_key(&epoch, |opening| opening.epoch.number());
        place.ok().map(|place| &self.epochs[place])
    }

    fn current(&self) -> &Opening {
        &self.epochs[self.epochs.len() - 1]
    }
}
