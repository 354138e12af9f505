//! Collecting the votes of one slot.

use alloc::boxed::Box;
use core::fmt;

use stake::{MemberIndex, Tally};

use super::{Certificate, DoubleVote, Key, Refusal, Statement, Vote, VoteSet, Voters};
use crate::PublicKey;

/// Why a vote was not counted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VoteError<S: Statement, K: Key = PublicKey> {
    /// The statement is not in the collector's slot.
    #[error("the vote is for another slot")]
    WrongSlot,
    /// The id is not among the voters.
    #[error("the id is not a voter")]
    UnknownVoter,
    /// The signature is invalid. Anyone may have made it, so the voter is not barred.
    #[error("the signature is invalid")]
    BadSignature,
    /// The voter has voted for this statement already. The signature of the repeat may be invalid, so do not relay it.
    #[error("the voter has voted already")]
    Repeated,
    /// The voter itself sent an invalid signature, or it voted twice.
    #[error("the voter was found faulty earlier")]
    Barred,
    /// The voter has validly signed another statement in this slot, and is barred from now on. The value is the proof.
    #[error("the voter has signed two statements in one slot")]
    Guilty(Box<DoubleVote<S, K>>),
}

/// Collects the votes of one slot, and holds at most one from each voter. You decide which slots have a collector, and
/// so how much memory votes can take.
///
/// A voter that votes twice, or itself sends an invalid signature, is *barred*: none of its votes count here. Another
/// collector may have counted that vote, and have a certificate that this one can never make. So pass certificates on,
/// and not only votes.
pub struct Collector<Id, S: Statement, K: Key = PublicKey> {
    voters: Voters<Id, K>,
    slot: S::Slot,
    votes: VoteSet<S, K>,
    barred: Tally<MemberIndex>,
}

impl<Id: Ord, S: Statement, K: Key> Collector<Id, S, K> {
    /// Starts without any votes.
    pub fn new(voters: &Voters<Id, K>, slot: S::Slot) -> Self {
        let (votes, barred) = (VoteSet::new(voters), voters.committee().tally());
        Self { voters: voters.clone(), slot, votes, barred }
    }

    /// An empty collector for another slot, in which those barred here are barred too. With it, a faulty voter can spoil the
    /// check of a quorum only once, and not in every slot. That matters most with BLS, where each vote is then checked alone.
    pub fn for_slot(&self, slot: S::Slot) -> Self {
        Self { barred: self.barred.clone(), ..Self::new(&self.voters, slot) }
    }

    /// Takes a vote from any source, and checks its signature now.
    pub fn add(&mut self, voter: &Id, vote: Vote<S, K>) -> Result<(), VoteError<S, K>> {
        let voter = self.admit(voter, &vote)?;
        // Gossip brings most votes several times, and a repeat is not worth a check.
        if self.votes.vote_of(voter).is_some_and(|first| first.statement == vote.statement) {
            return Err(VoteError::Repeated);
        }
        let message = vote.statement.signed_bytes(&vote.detail);
        if !K::forged(&self.voters.keys, &[(voter, &message)], &[vote.signature]).is_empty() {
            return Err(VoteError::BadSignature);
        }
        Ok(self.votes.add((&self.voters, &mut self.barred), voter, vote, true)?)
    }

    /// Takes a vote that `voter` itself sent, and leaves its signature for [`certify`](Self::certify) to check together
    /// with the others. That is several times as fast. The caller must have authenticated the sender: otherwise anyone
    /// could get a voter barred, or take up its one vote.
    pub fn add_authenticated(
        &mut self,
        voter: &Id,
        vote: Vote<S, K>,
    ) -> Result<(), VoteError<S, K>> {
        let voter = self.admit(voter, &vote)?;
        Ok(self.votes.add((&self.voters, &mut self.barred), voter, vote, false)?)
    }

    /// The certificate for `statement`, if a quorum has validly voted for it. It holds the smallest quorum, made of the
    /// heaviest voters. The call is cheap while there are too few votes. Keep the result: a later call builds it
    /// again, and finds nothing if too many signers have been barred since.
    pub fn certify(&mut self, statement: &S) -> Option<Certificate<S, K>> {
        self.votes.certify((&self.voters, &mut self.barred), statement)
    }

    /// The voters that are barred, in the order of their ids.
    pub fn barred(&self) -> impl Iterator<Item = &Id> {
        let members = self.voters.committee().members();
        members.filter(|(member, ..)| self.barred.contains(*member)).map(|(_, id, _)| id)
    }

    fn admit(&self, voter: &Id, vote: &Vote<S, K>) -> Result<MemberIndex, VoteError<S, K>> {
        if vote.statement.slot() != self.slot {
            return Err(VoteError::WrongSlot);
        }
        let voter = self.voters.committee().member(voter).ok_or(VoteError::UnknownVoter)?;
        if self.barred.contains(voter) { Err(VoteError::Barred) } else { Ok(voter) }
    }
}

impl<S: Statement, K: Key> From<Refusal<S, K>> for VoteError<S, K> {
    fn from(refusal: Refusal<S, K>) -> Self {
        match refusal {
            Refusal::Repeated => Self::Repeated,
            Refusal::Barred => Self::Barred,
            Refusal::Guilty(proof) => Self::Guilty(proof),
        }
    }
}

impl<Id, S: Statement, K: Key> fmt::Debug for Collector<Id, S, K> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Collector").field("voters", &self.voters).finish_non_exhaustive()
    }
}
