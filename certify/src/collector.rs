//! Collecting members' [`Vote`]s into [`Certificate`]s. A member that votes twice is caught here, and yields a proof of
//! [`Guilt`].

use alloc::{boxed::Box, collections::BTreeMap};
use core::fmt;

use stake::{MemberIndex, Tally};

use crate::checkpoint::CheckpointStatement;
use crate::quorum::{self, Refusal, VoteSet};
use crate::{Certificate, Checkpoint, EpochCommittee, Guilt, PublicKey, Round, Sequence, Vote};

/// Why a vote was not counted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VoteError {
    /// The vote is for another epoch, or its sequence has been passed or is too far ahead.
    #[error("the vote is for a checkpoint that is not being collected")]
    OutOfRange,
    /// The voter is not a member, or has voted at this sequence already.
    #[error("the voter is no member, or has voted already")]
    Repeated,
    /// The voter sent an invalid signature, or two votes, earlier.
    #[error("the voter was found faulty earlier in this epoch")]
    Barred,
    /// The voter has validly signed another checkpoint at this sequence, so its further votes in this epoch are
    /// refused. The value is the proof of its guilt.
    #[error("the voter has signed two checkpoints at one sequence")]
    Guilty(Box<Guilt>),
}

/// Collects one epoch's votes.
///
/// No signature is checked until its checkpoint has a quorum of votes. Then only the signatures of the smallest quorum,
/// made of the heaviest voters, are checked, all at once. A member whose signature is invalid is *barred*: its votes
/// are refused for the rest of the epoch. So each faulty member can make at most one such check fail. The collector
/// holds at most one vote from each member for each of [`LOOK_AHEAD`](Self::LOOK_AHEAD) sequences.
pub struct Collector {
    epoch: EpochCommittee,
    round: Round,
    first: Sequence,
    by_sequence: BTreeMap<Sequence, VoteSet<CheckpointStatement, PublicKey>>,
    barred: Tally<MemberIndex>,
}

impl Collector {
    /// For how many consecutive checkpoint numbers votes are collected at once.
    pub const LOOK_AHEAD: u64 = 256;

    /// Collects the signatures of `round`, from sequence `first` on.
    pub fn new(round: Round, epoch: &EpochCommittee, first: Sequence) -> Self {
        let barred = epoch.committee().tally();
        Self { epoch: epoch.clone(), round, first, by_sequence: BTreeMap::new(), barred }
    }

    /// Takes a vote that `voter` itself sent. The caller must have authenticated the sender:
    /// otherwise anyone could get a member barred, or take up its one vote.
    pub fn add(&mut self, voter: MemberIndex, vote: Vote) -> Result<(), VoteError> {
        let Vote { checkpoint, signature } = vote;
        let range = self.first..self.first.plus(Self::LOOK_AHEAD);
        if checkpoint.epoch != self.epoch.number() || !range.contains(&checkpoint.sequence) {
            return Err(VoteError::OutOfRange);
        }
        if self.barred.contains(voter) {
            return Err(VoteError::Barred);
        }
        let voters = &self.epoch.voters;
        let votes =
            self.by_sequence.entry(checkpoint.sequence).or_insert_with(|| VoteSet::new(voters));
        let statement = checkpoint.statement(self.round, &self.epoch);
        let vote = quorum::Vote { statement, detail: (), signature };
        votes.add((voters, &mut self.barred), voter, vote, false).map_err(|refusal| match refusal {
            Refusal::Repeated => VoteError::Repeated,
            Refusal::Barred => VoteError::Barred,
            Refusal::Guilty(proof) => {
                let votes = proof.votes().each_ref().map(|vote| {
                    let checkpoint = vote.statement.checkpoint;
                    (self.round, Vote { checkpoint, signature: vote.signature })
                });
                VoteError::Guilty(Box::new(Guilt { signer: voter, votes, witness: None }))
            }
        })
    }

    /// The certificate for `checkpoint`, if a quorum has validly voted for it. The call is cheap while there are too
    /// few votes.
    pub fn certify(&mut self, checkpoint: &Checkpoint) -> Option<Certificate> {
        let votes = self.by_sequence.get_mut(&checkpoint.sequence)?;
        let statement = checkpoint.statement(self.round, &self.epoch);
        let certificate = votes.certify((&self.epoch.voters, &mut self.barred), &statement)?;
        Some(Certificate::from_generic(self.round, certificate))
    }

    /// The members whose vote for `checkpoint` has been taken. Their signatures may not have been checked.
    pub fn voters(&self, checkpoint: &Checkpoint) -> impl Iterator<Item = MemberIndex> {
        let statement = checkpoint.statement(self.round, &self.epoch);
        let voters =
            self.by_sequence.get(&checkpoint.sequence).map(|votes| votes.voters(&statement));
        voters.into_iter().flatten().filter(|voter| !self.barred.contains(*voter))
    }

    /// Forgets the votes before sequence `first`, and collects from there on.
    pub fn advance(&mut self, first: Sequence) {
        self.first = self.first.max(first);
        self.by_sequence = self.by_sequence.split_off(&self.first);
    }
}

impl fmt::Debug for Collector {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { epoch, round, first, .. } = self;
        write!(f, "Collector of the {round:?} round in {epoch:?}, from sequence {first}")
    }
}
