//! Weighted quorums over your own ids and votes.
//!
//! Implement [`Statement`] for what your votes say, and list the [`Voters`]. A [`Collector`] then turns [`Vote`]s into
//! a [`Certificate`], and catches each [`DoubleVote`]. The voters' type of [`Key`] decides how votes are signed. The
//! [crate's front page](crate) has an example.
//!
//! This crate's own checkpoints are collected and verified by the same code.

mod certificate;
mod collector;
mod double_vote;
mod ed25519;
mod key;
mod signers;
mod version;
mod vote_set;
mod voters;

use alloc::vec::Vec;
use core::fmt::Debug;

use serde::{Deserialize, Serialize};

pub use certificate::Certificate;
pub use collector::{Collector, VoteError};
pub use double_vote::{DoubleVote, DoubleVoteError};

pub use key::Key;
#[cfg(feature = "bls")]
pub(crate) use key::{Message, Sealed};
pub(crate) use signers::Signers;
pub use stake::Weight;
pub(crate) use vote_set::{Refusal, VoteSet};
pub use voters::{Voters, VotersError};

use crate::PublicKey;

/// What a vote says, such as "block X is the one at height 7, in round 0". Votes add up if their statements are equal.
pub trait Statement: Clone + Debug + Ord {
    /// The occasion on which a correct voter signs at most one statement, such as a chain, height, round and step.
    /// Two different statements in one slot convict their signer, so leave out nothing that excuses a second vote.
    type Slot: Eq;

    /// What each voter signs beside the statement, and may choose for itself, such as the time in a CometBFT vote. It
    /// is `()` if all voters sign the same bytes.
    type Detail: Clone + Debug + Eq;

    /// The slot of this statement.
    fn slot(&self) -> Self::Slot;

    /// The bytes that a voter signs. They must cover every field, so that different statements never give the same
    /// bytes. Begin with a tag that the keys sign for no other purpose, and name your chain.
    fn signed_bytes(&self, detail: &Self::Detail) -> Vec<u8>;
}

/// One voter's signature on a statement.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote<S: Statement, K: Key = PublicKey> {
    /// What the voter says.
    pub statement: S,
    /// What this voter signs beside it.
    pub detail: S::Detail,
    /// The signature on the [`signed_bytes`](Statement::signed_bytes) of both.
    pub signature: K::Signature,
}
