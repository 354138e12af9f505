//! A committee together with its keys.
//!
//! The `stake` crate's [`Committee`] has only ids and weights. [`Members`] adds the public keys, and an
//! [`EpochCommittee`](crate::EpochCommittee) ties that to one epoch.

use alloc::vec::Vec;

use log_core::{Digest, Hasher};
use serde::{Deserialize, Serialize};
use stake::{Committee, MemberIndex};

use crate::{PublicKey, ValidatorId};

/// The public keys that a validator has announced.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberKeys {
    /// The key that verifies the validator's votes, its FINISH entries and its messages in the inner protocol.
    pub signing: PublicKey,
    /// Room for a key of the inner protocol's own, such as a BLS key. Usually empty.
    #[serde(with = "log_core::bytes")]
    pub protocol: Vec<u8>,
}

impl MemberKeys {
    /// A signing key and nothing else.
    pub fn new(signing: PublicKey) -> Self {
        Self { signing, protocol: Vec::new() }
    }
}

/// A member of the committee has no keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("validator {0} has no keys")]
pub struct MissingKeys(pub ValidatorId);

/// A committee with the keys of each member: the paper's `validators`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Members {
    committee: Committee<ValidatorId>,
    keys: Vec<MemberKeys>,
}

#[derive(Deserialize)]
struct Unchecked {
    committee: Committee<ValidatorId>,
    keys: Vec<MemberKeys>,
}

impl TryFrom<Unchecked> for Members {
    type Error = &'static str;

    fn try_from(Unchecked { committee, keys }: Unchecked) -> Result<Self, Self::Error> {
        let matched = committee.size() == keys.len();
        matched.then_some(Self { committee, keys }).ok_or("each member needs one set of keys")
    }
}

impl Members {
    /// Looks up the keys of each member.
    pub fn new(
        committee: Committee<ValidatorId>,
        mut keys_of: impl FnMut(&ValidatorId) -> Option<MemberKeys>,
    ) -> Result<Self, MissingKeys> {
        let keys = committee.members().map(|(_, id, _)| keys_of(id).ok_or(MissingKeys(*id)));
        Ok(Self { keys: keys.collect::<Result<_, _>>()?, committee })
    }

    /// The members and their weights.
    pub fn committee(&self) -> &Committee<ValidatorId> {
        &self.committee
    }

    /// The keys of the member with this index, if there is one.
    pub fn keys(&self, member: MemberIndex) -> Option<&MemberKeys> {
        self.keys.get(member.index())
    }

    /// Each member's signing key, in order.
    pub(crate) fn signing_keys(&self) -> impl Iterator<Item = PublicKey> {
        self.keys.iter().map(|keys| keys.signing)
    }

    /// The same committee, with a new signing key for each member for which `next_key` returns one.
    pub fn rekeyed(mut self, next_key: impl Fn(&ValidatorId) -> Option<PublicKey>) -> Self {
        for ((_, id, _), keys) in self.committee.members().zip(&mut self.keys) {
            keys.signing = next_key(id).unwrap_or(keys.signing);
        }
        self
    }

    /// A digest of the committee and all its keys.
    pub fn digest(&self) -> Digest {
        let (numerator, denominator) = self.committee.thresholds().resilience().fraction();
        let mut hasher = Hasher::new("members");
        hasher.number(numerator.into()).number(denominator.into());
        hasher.bytes(alloc::format!("{}", self.committee.mapping()).as_bytes());
        hasher.bytes(&self.committee.tolerated_stake().0.to_be_bytes());
        for ((_, id, weight), keys) in self.committee.members().zip(&self.keys) {
            hasher.bytes(&id.0).bytes(&weight.0.to_be_bytes());
            hasher.bytes(keys.signing.as_bytes()).bytes(&keys.protocol);
        }
        hasher.finish()
    }
}
