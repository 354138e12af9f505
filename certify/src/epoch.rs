//! Epochs, and checking signatures within one.
//!
//! An [`EpochCommittee`] is the context in which the rest of this crate signs and verifies. A closing checkpoint and
//! its [`Succession`] lead from one epoch to the next.

use alloc::{sync::Arc, vec::Vec};
use core::fmt;

use log_core::{Digest, Hasher};
use serde::{Deserialize, Serialize};
use stake::{Committee, MemberIndex};

use crate::{Checkpoint, Members, Round, Signature, ValidatorId, quorum::Voters};

/// The first bytes of everything signed for consensus. The last byte is the format's version.
const SIGNED_PREFIX: &[u8; 4] = b"pos\x01";

/// The number of an epoch. The first is 1; the genesis is the paper's epoch 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    /// The epoch after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The hash of the genesis, closing checkpoint, verdict or relaunch that opened an epoch. Every consensus signature
/// covers it, so none is valid in another epoch, on another chain or on another branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EpochId(pub Digest);

impl EpochId {
    /// See [`EpochCommittee::signed_bytes`].
    pub(crate) fn signed_bytes(&self, purpose: Purpose, body: &[&[u8]]) -> Vec<u8> {
        let head = [SIGNED_PREFIX, &[purpose as u8][..], &self.0.0];
        let mut bytes = Vec::with_capacity(head.iter().chain(body).map(|part| part.len()).sum());
        head.iter().chain(body).for_each(|part| bytes.extend_from_slice(part));
        bytes
    }
}

/// What a signature is for. It is valid for nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u8)]
pub enum Purpose {
    /// A vote on a checkpoint.
    Vote = 0,
    /// A FINISH entry.
    Finish = 1,
    /// A message of the inner protocol.
    Inner = 2,
    /// A confirmation of a checkpoint.
    Confirm = 3,
    /// The announcement of a member's next signing key.
    KeyChange = 4,
    /// A member's signature on a testimony about a fork, which it gives or relays.
    Testimony = 5,
    /// Assent to a [`Verdict`](crate::Verdict).
    Verdict = 6,
}

/// What governs the next epoch. A closing checkpoint holds its digest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Succession {
    /// The members of the next epoch.
    pub members: Members,
    /// A digest of the inner protocol that the next epoch runs, with its config.
    pub protocol: Digest,
    /// A digest of the stake function's state at the start of the next epoch.
    pub state: Digest,
}

impl Succession {
    /// The digest of this succession, which a checkpoint holds in [`Checkpoint::closing`] to commit to it.
    pub fn digest(&self) -> Digest {
        let parts = [self.members.digest(), self.protocol, self.state];
        parts.iter().fold(&mut Hasher::new("succession"), Hasher::digest).finish()
    }
}

/// The claim that a member signed a message.
#[derive(Clone, Copy, Debug)]
pub struct Signed<'a> {
    /// Who is said to have signed.
    pub signer: MemberIndex,
    /// The signed bytes, from [`EpochCommittee::signed_bytes`].
    pub message: &'a [u8],
    /// The signature that `signer` is said to have made on `message`.
    pub signature: &'a Signature,
}

/// A cache of signatures that were found valid, for simulators in which many validators check the same ones.
#[doc(hidden)]
pub trait SignatureCache: Send + Sync {
    /// Whether `fingerprint` was given to [`remember`](Self::remember). A false positive makes a forged signature pass.
    fn recall(&self, fingerprint: &Digest) -> bool;
    /// Notes the fingerprint of a valid key, message and signature.
    fn remember(&self, fingerprint: Digest);
}

/// One epoch and its members: all it takes to check a signature or a certificate. Cheap to clone.
#[derive(Clone)]
pub struct EpochCommittee {
    epoch: Epoch,
    id: EpochId,
    members: Arc<Members>,
    pub(crate) voters: Voters<ValidatorId>,
    final_round: Round,
}

impl EpochCommittee {
    /// An epoch whose number, id and members the caller trusts. Only certificates of `final_round` are final:
    /// [`Round::Confirm`] on a chain that recovers from forks, and otherwise [`Round::Vote`].
    pub fn new(epoch: Epoch, id: EpochId, members: Members, final_round: Round) -> Self {
        let voters = Voters::unchecked(members.committee().clone(), members.signing_keys());
        Self { epoch, id, members: Arc::new(members), voters, final_round }
    }

    /// Epoch 1 of the chain whose genesis has this digest. See [`new`](Self::new) for `final_round`.
    pub fn first(genesis: &Digest, members: Members, final_round: Round) -> Self {
        Self::new(Epoch(1), EpochId(*genesis), members, final_round)
    }

    /// The epoch that `closing` opens. `None` unless it closes this one and commits to `succession`.
    /// It checks no signature; [`Transition::verify`](crate::Transition::verify) does.
    pub fn next_unverified(&self, closing: &Checkpoint, succession: &Succession) -> Option<Self> {
        (closing.epoch == self.epoch && closing.closing == Some(succession.digest())).then(|| {
            let id = EpochId(
                Hasher::new("epoch").bytes(&closing.signed_bytes(Round::Vote, self)).finish(),
            );
            self.sibling(self.epoch.next(), id, succession.members.clone())
        })
    }

    /// Another epoch of the same chain, whose number, id and members the caller trusts.
    pub fn sibling(&self, epoch: Epoch, id: EpochId, members: Members) -> Self {
        Self::new(epoch, id, members, self.final_round)
            .with_signature_cache(self.voters.keys.cache.clone())
    }

    /// The round whose certificates are final.
    pub fn final_round(&self) -> Round {
        self.final_round
    }

    /// Sets the cache of valid signatures. The epochs that follow from this one share it.
    #[doc(hidden)]
    pub fn with_signature_cache(
        mut self,
        signature_cache: Option<Arc<dyn SignatureCache>>,
    ) -> Self {
        self.voters.keys.cache = signature_cache;
        self
    }

    /// The epoch's number.
    pub fn number(&self) -> Epoch {
        self.epoch
    }

    /// The epoch's id.
    pub fn id(&self) -> EpochId {
        self.id
    }

    /// The members with their keys.
    pub fn members(&self) -> &Members {
        &self.members
    }

    /// The members and their weights.
    pub fn committee(&self) -> &Committee<ValidatorId> {
        self.members().committee()
    }

    /// The bytes to sign for `purpose` in this epoch: `pos`, the version (1), the purpose, the epoch
    /// id, then the parts of `body`.
    pub fn signed_bytes(&self, purpose: Purpose, body: &[&[u8]]) -> Vec<u8> {
        self.id.signed_bytes(purpose, body)
    }

    /// Whether every claimed signature is valid. They are all checked at once, which is faster than one by one.
    #[must_use]
    pub fn verify(&self, claims: &[Signed<'_>]) -> bool {
        self.voters.keys.verify(claims)
    }

    /// The indices of the claims whose signatures are invalid. If there are none, this takes as long as
    /// [`verify`](Self::verify).
    #[must_use]
    pub fn false_claims(&self, claims: &[Signed<'_>]) -> Vec<usize> {
        self.voters.keys.false_claims(claims)
    }
}

impl fmt::Debug for EpochCommittee {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "epoch {} ({:?}) with {} members", self.epoch, self.id.0, self.committee().size())
    }
}
