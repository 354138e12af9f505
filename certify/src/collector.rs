//! Collecting members' [`Vote`]s into [`Certificate`]s. A member that votes twice is caught here, and yields a proof of
//! [`Guilt`].

use alloc::{boxed::Box, collections::BTreeMap, vec::Vec};

use stake::{MemberIndex, Tally, Weight};

use crate::{
    Certificate, Checkpoint, EpochCommittee, Guilt, Round, Sequence, Signature, Signed, Vote,
};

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
#[derive(Debug)]
pub struct Collector {
    epoch: EpochCommittee,
    round: Round,
    first: Sequence,
    by_sequence: BTreeMap<Sequence, SequenceVotes>,
    barred: Tally<MemberIndex>,
}

/// The votes at one sequence.
#[derive(Debug)]
struct SequenceVotes {
    voters: Tally<MemberIndex>,
    by_checkpoint: BTreeMap<Checkpoint, CheckpointVotes>,
}

/// The votes for one checkpoint.
#[derive(Debug, Default)]
struct CheckpointVotes {
    ballots: Vec<Ballot>,
    weight: Weight,
}

#[derive(Debug)]
struct Ballot {
    voter: MemberIndex,
    weight: Weight,
    signature: Signature,
    checked: bool,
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
        let committee = self.epoch.committee();
        let empty = || SequenceVotes { voters: committee.tally(), by_checkpoint: BTreeMap::new() };
        let at_sequence = self.by_sequence.entry(checkpoint.sequence).or_insert_with(empty);
        if !at_sequence.voters.add(committee, voter) {
            let other = at_sequence
                .by_checkpoint
                .iter()
                .filter(|(other, _)| **other != checkpoint)
                .find_map(|(other, candidate)| {
                    let ballot = candidate.ballots.iter().find(|ballot| ballot.voter == voter)?;
                    Some(Vote { checkpoint: *other, signature: ballot.signature })
                });
            let votes = [other.ok_or(VoteError::Repeated)?, vote].map(|vote| (self.round, vote));
            let guilt = Guilt { signer: voter, votes, witness: None };
            self.barred.add(committee, voter);
            return Err(guilt
                .verify(&self.epoch)
                .map_or(VoteError::Barred, |_| VoteError::Guilty(Box::new(guilt))));
        }
        let (candidate, weight) =
            (at_sequence.by_checkpoint.entry(checkpoint).or_default(), committee.weight(voter));
        candidate.weight.0 += weight.0;
        candidate.ballots.push(Ballot { voter, weight, signature, checked: false });
        Ok(())
    }

    /// The certificate for `checkpoint`, if a quorum has validly voted for it. The call is cheap while there are too
    /// few votes.
    pub fn certify(&mut self, checkpoint: &Checkpoint) -> Option<Certificate> {
        let candidate =
            self.by_sequence.get_mut(&checkpoint.sequence)?.by_checkpoint.get_mut(checkpoint)?;
        let committee = self.epoch.committee();
        let quorum = committee.thresholds().quorum();
        while candidate.weight >= quorum {
            candidate.ballots.retain(|ballot| !self.barred.contains(ballot.voter));
            candidate.weight = Weight(candidate.ballots.iter().map(|ballot| ballot.weight.0).sum());
            let chosen = committee
                .thresholds()
                .heaviest_quorum(&mut candidate.ballots, |ballot| (ballot.voter, ballot.weight))?;
            let message = &checkpoint.signed_bytes(self.round, &self.epoch);
            let unchecked = chosen.iter().filter(|ballot| !ballot.checked);
            let claims: Vec<_> = unchecked
                .map(|ballot| Signed {
                    signer: ballot.voter,
                    message,
                    signature: &ballot.signature,
                })
                .collect();
            let forged = self.epoch.false_claims(&claims);
            forged.iter().for_each(|index| _ = self.barred.add(committee, claims[*index].signer));
            chosen.iter_mut().for_each(|ballot| ballot.checked = true);
            if forged.is_empty() {
                let signed = chosen.iter().map(|ballot| (ballot.voter, ballot.signature));
                return Some(Certificate::pack(
                    (*checkpoint, self.round),
                    committee.size(),
                    signed.collect(),
                ));
            }
        }
        None
    }

    /// The members whose vote for `checkpoint` has been taken. Their signatures may not have been checked.
    pub fn voters(&self, checkpoint: &Checkpoint) -> impl Iterator<Item = MemberIndex> {
        let at_sequence = self.by_sequence.get(&checkpoint.sequence);
        let votes = at_sequence.and_then(|votes| votes.by_checkpoint.get(checkpoint));
        let voters = votes.into_iter().flat_map(|votes| &votes.ballots).map(|ballot| ballot.voter);
        voters.filter(|voter| !self.barred.contains(*voter))
    }

    /// Forgets the votes before sequence `first`, and collects from there on.
    pub fn advance(&mut self, first: Sequence) {
        self.first = self.first.max(first);
        self.by_sequence = self.by_sequence.split_off(&self.first);
    }
}
