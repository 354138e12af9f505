//! The proof that a voter signed twice.

use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use super::{Key, Statement, Vote, Voters, version::Version};
use crate::PublicKey;

/// Why two votes convict nobody.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DoubleVoteError {
    /// The statements are equal, are in different slots, or give the same signed bytes.
    #[error("a correct voter could have signed both votes")]
    NoConflict,
    /// The accused is not among the voters.
    #[error("the accused is not a voter")]
    UnknownVoter,
    /// One of the two signatures is invalid.
    #[error("a signature is invalid")]
    BadSignature,
}

/// One voter's signatures on two different statements in one slot. One that was decoded proves nothing until it is
/// [verified](Self::verify).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DoubleVote<S: Statement, K: Key = PublicKey> {
    version: Version,
    voter: MemberIndex,
    #[serde(bound(
        serialize = "Vote<S, K>: Serialize",
        deserialize = "Vote<S, K>: Deserialize<'de>"
    ))]
    votes: [Vote<S, K>; 2],
}

impl<S: Statement, K: Key> DoubleVote<S, K> {
    /// Makes and verifies the proof that `voter` cast both votes.
    pub fn new<Id: Ord>(
        voters: &Voters<Id, K>,
        voter: &Id,
        votes: [Vote<S, K>; 2],
    ) -> Result<Self, DoubleVoteError> {
        let voter = voters.committee().member(voter).ok_or(DoubleVoteError::UnknownVoter)?;
        Self::by_member(voters, voter, votes)
    }

    pub(super) fn by_member<Id>(
        voters: &Voters<Id, K>,
        voter: MemberIndex,
        votes: [Vote<S, K>; 2],
    ) -> Result<Self, DoubleVoteError> {
        let proof = Self { version: Version, voter, votes };
        proof.verify(voters)?;
        Ok(proof)
    }

    /// The two votes.
    pub fn votes(&self) -> &[Vote<S, K>; 2] {
        &self.votes
    }

    /// Checks the proof against the voters of its slot, and returns the id of the guilty one.
    pub fn verify<'a, Id>(&self, voters: &'a Voters<Id, K>) -> Result<&'a Id, DoubleVoteError> {
        let id = voters.committee().id(self.voter).ok_or(DoubleVoteError::UnknownVoter)?;
        let [a, b] = &self.votes;
        let bytes = [a, b].map(|vote| vote.statement.signed_bytes(&vote.detail));
        // If the bytes leave out a field, anyone can change that field in a genuine vote. So the two statements must
        // differ in their bytes even when they have the same detail.
        let is_unsigned_change =
            bytes[0] == bytes[1] || bytes[0] == b.statement.signed_bytes(&a.detail);
        if a.statement == b.statement
            || a.statement.slot() != b.statement.slot()
            || is_unsigned_change
        {
            return Err(DoubleVoteError::NoConflict);
        }
        let messages = bytes.each_ref().map(|bytes| (self.voter, &bytes[..]));
        let forged = K::forged(&voters.keys, &messages, &[a.signature, b.signature]);
        forged.is_empty().then_some(id).ok_or(DoubleVoteError::BadSignature)
    }
}
