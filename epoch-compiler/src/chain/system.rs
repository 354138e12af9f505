//! System entries: the log entries that validators write, as opposed to clients' transactions.
//!
//! Each travels alone in a batch and is ordered by the inner protocol like any other. The [`filter`](super::filter)
//! checks it and applies it. Its payload is a version byte (1), then a postcard value.

use certify::{
    Epoch, EpochCommittee, Evidence, PublicKey, Purpose, SecretKey, Signature, Signed, ValidatorId,
};
use log_core::{Batch, Kind};
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use crate::{ChainRules, Identity};

const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) enum SystemEntry {
    /// The paper's epoch-ending transaction: a member's signed statement that the epoch has lasted long enough.
    Finish(Issued),
    Evidence(Evidence),
    /// Announces a member's signing key for the next epoch on. The number counts the keys that the member has had
    /// before.
    KeyChange(Issued, u64, Box<PublicKey>),
    /// Version 2 of the rules takes only this form of a key change. The new key signs it too, so that no member can
    /// announce another member's key.
    ProvenKeyChange(Issued, u64, Box<PublicKey>, Signature),
}

/// A member's signature on an entry, for one epoch.
#[derive(Serialize, Deserialize)]
pub(crate) struct Issued {
    pub epoch: Epoch,
    pub validator: ValidatorId,
    signature: Signature,
}

impl SystemEntry {
    pub fn finish(epoch: &EpochCommittee, member: &Identity) -> Self {
        Self::Finish(Issued::new(epoch, member, &statement(epoch, &member.id, None)))
    }

    pub fn key_change(
        epoch: &EpochCommittee,
        member: &Identity,
        counter: u64,
        key: &SecretKey,
        rules: ChainRules,
    ) -> Self {
        let message = statement(epoch, &member.id, Some((counter, &key.public())));
        let (issued, public) = (Issued::new(epoch, member, &message), Box::new(key.public()));
        if rules.is_v1() {
            Self::KeyChange(issued, counter, public)
        } else {
            Self::ProvenKeyChange(issued, counter, public, key.sign(&message))
        }
    }

    /// A batch that holds only this entry, or an empty batch if the entry is too large. Evidence fits for committees of
    /// up to 7,000 members.
    pub fn to_batch(&self) -> Batch {
        let payload = postcard::to_extend(self, vec![VERSION]).expect("plain data encodes");
        Batch::of_system_entry(&payload).unwrap_or_default()
    }

    pub fn read(batch: &Batch) -> Option<Self> {
        let entry = batch.entries().next().filter(|entry| entry.kind == Kind::System)?;
        match postcard::take_from_bytes(entry.payload.strip_prefix(&[VERSION])?) {
            Ok((entry, [])) => Some(entry),
            _ => None,
        }
    }

    /// Whether the entry's signatures are valid. `epoch` must be the epoch that the entry names.
    pub fn is_genuine(&self, epoch: &EpochCommittee) -> bool {
        let (issued, change) = match self {
            Self::Evidence(evidence) => return evidence.verify(epoch).is_ok(),
            Self::Finish(issued) => (issued, None),
            Self::KeyChange(issued, counter, key)
            | Self::ProvenKeyChange(issued, counter, key, _) => (issued, Some((*counter, &**key))),
        };
        let (message, signature) =
            (&statement(epoch, &issued.validator, change), &issued.signature);
        if matches!(self, Self::ProvenKeyChange(_, _, key, proof) if !key.verify(message, proof)) {
            return false;
        }
        issued
            .member(epoch)
            .is_some_and(|signer| epoch.verify(&[Signed { signer, message, signature }]))
    }

    pub fn epoch(&self) -> Epoch {
        match self {
            Self::Finish(issued)
            | Self::KeyChange(issued, ..)
            | Self::ProvenKeyChange(issued, ..) => issued.epoch,
            Self::Evidence(evidence) => evidence.epoch(),
        }
    }
}

impl Issued {
    fn new(epoch: &EpochCommittee, member: &Identity, statement: &[u8]) -> Self {
        Self {
            epoch: epoch.number(),
            validator: member.id,
            signature: member.signing_key.sign(statement),
        }
    }

    /// The member of `epoch` that this claims to come from.
    pub fn member(&self, epoch: &EpochCommittee) -> Option<MemberIndex> {
        epoch.committee().member(&self.validator).filter(|_| self.epoch == epoch.number())
    }
}

/// The bytes that a member signs for a FINISH or, if `change` is given, for a key change.
fn statement(
    epoch: &EpochCommittee,
    validator: &ValidatorId,
    change: Option<(u64, &PublicKey)>,
) -> Vec<u8> {
    match change {
        None => epoch.signed_bytes(Purpose::Finish, &[&validator.0]),
        Some((counter, key)) => epoch.signed_bytes(
            Purpose::KeyChange,
            &[&validator.0, &counter.to_be_bytes(), key.as_bytes()],
        ),
    }
}
