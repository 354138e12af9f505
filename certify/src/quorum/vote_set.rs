//! The votes in one slot. Both the generic [`Collector`](super::Collector) and [that of checkpoints](crate::Collector)
//! are made of this.
//!
//! No signature is checked until its statement has a quorum of votes. Then only the signatures of the smallest quorum,
//! made of the heaviest voters, are checked, all at once. A voter whose signature is invalid, or who votes twice, is
//! added to the caller's set of *barred* voters, whose votes do not count.

use alloc::{boxed::Box, collections::BTreeMap, vec::Vec};

use stake::{MemberIndex, Tally, Weight};

use super::{
    Certificate, DoubleVote, DoubleVoteError, Key, Statement, Vote, Voters, certificate::Details,
};

/// Why a vote was not taken.
pub(crate) enum Refusal<S: Statement, K: Key> {
    /// The voter is not a member, or has voted for this statement already.
    Repeated,
    Barred,
    /// The voter is now barred.
    Guilty(Box<DoubleVote<S, K>>),
}

pub(crate) struct VoteSet<S: Statement, K: Key> {
    voted: Tally<MemberIndex>,
    by_statement: BTreeMap<S, Support<S, K>>,
}

/// The votes for one statement.
struct Support<S: Statement, K: Key> {
    ballots: Vec<Ballot<S, K>>,
    /// The weight of the ballots, those of voters that have since been barred included.
    weight: Weight,
}

struct Ballot<S: Statement, K: Key> {
    voter: MemberIndex,
    weight: Weight,
    detail: S::Detail,
    signature: K::Signature,
    /// Whether the signature has been checked on its own merits. If it failed, the voter is barred.
    checked: bool,
}

impl<S: Statement, K: Key> VoteSet<S, K> {
    pub fn new<Id>(voters: &Voters<Id, K>) -> Self {
        Self { voted: voters.committee().tally(), by_statement: BTreeMap::new() }
    }

    /// Takes a vote that `voter` itself sent, or whose signature is `checked` already.
    pub fn add<Id>(
        &mut self,
        (voters, barred): (&Voters<Id, K>, &mut Tally<MemberIndex>),
        voter: MemberIndex,
        vote: Vote<S, K>,
        checked: bool,
    ) -> Result<(), Refusal<S, K>> {
        let committee = voters.committee();
        if barred.contains(voter) {
            return Err(Refusal::Barred);
        }
        if !self.voted.add(committee, voter) {
            let other = self.vote_of(voter).filter(|other| other.statement != vote.statement);
            let votes = [other.ok_or(Refusal::Repeated)?, vote];
            let refusal = match DoubleVote::by_member(voters, voter, votes) {
                Ok(proof) => Refusal::Guilty(Box::new(proof)),
                Err(DoubleVoteError::NoConflict) => return Err(Refusal::Repeated),
                Err(_) => Refusal::Barred,
            };
            barred.add(committee, voter);
            return Err(refusal);
        }
        let (Vote { statement, detail, signature }, weight) = (vote, committee.weight(voter));
        let empty = || Support { ballots: Vec::new(), weight: Weight(0) };
        let support = self.by_statement.entry(statement).or_insert_with(empty);
        support.weight.0 += weight.0;
        support.ballots.push(Ballot { voter, weight, detail, signature, checked });
        Ok(())
    }

    /// The vote that was taken from `voter`. Its signature may not have been checked.
    pub fn vote_of(&self, voter: MemberIndex) -> Option<Vote<S, K>> {
        if !self.voted.contains(voter) {
            return None;
        }
        self.by_statement.iter().find_map(|(statement, support)| {
            let ballot = support.ballots.iter().find(|ballot| ballot.voter == voter)?;
            let (detail, signature) = (ballot.detail.clone(), ballot.signature);
            Some(Vote { statement: statement.clone(), detail, signature })
        })
    }

    /// Those whose vote for `statement` was taken. Some may have been barred since.
    pub fn voters(&self, statement: &S) -> impl Iterator<Item = MemberIndex> + use<'_, S, K> {
        let support = self.by_statement.get(statement);
        support.into_iter().flat_map(|support| &support.ballots).map(|ballot| ballot.voter)
    }

    pub fn certify<Id>(
        &mut self,
        (voters, barred): (&Voters<Id, K>, &mut Tally<MemberIndex>),
        statement: &S,
    ) -> Option<Certificate<S, K>> {
        let support = self.by_statement.get_mut(statement)?;
        let thresholds = voters.committee().thresholds();
        while support.weight >= thresholds.quorum() {
            support.ballots.retain(|ballot| !barred.contains(ballot.voter));
            support.weight = Weight(support.ballots.iter().map(|ballot| ballot.weight.0).sum());
            let chosen = thresholds
                .heaviest_quorum(&mut support.ballots, |ballot| (ballot.voter, ballot.weight))?;
            let unchecked: Vec<_> = chosen.iter().filter(|ballot| !ballot.checked).collect();
            // If this shortcut fails, the check below marks all these ballots. So few attempts can fail.
            if K::AGGREGATES
                && 2 * unchecked.len() > chosen.len()
                && let Some(certificate) = pack(voters, statement, chosen)
                && certificate.verify(voters).is_ok()
            {
                return Some(certificate);
            }
            let forgers = forgers(voters, statement, &unchecked);
            forgers.iter().for_each(|voter| _ = barred.add(voters.committee(), *voter));
            chosen.iter_mut().for_each(|ballot| ballot.checked = true);
            if forgers.is_empty() {
                return pack(voters, statement, chosen);
            }
        }
        None
    }
}

fn pack<Id, S: Statement, K: Key>(
    voters: &Voters<Id, K>,
    statement: &S,
    ballots: &[Ballot<S, K>],
) -> Option<Certificate<S, K>> {
    let votes = ballots.iter().map(|ballot| (ballot.voter, &ballot.detail, ballot.signature));
    Certificate::pack(voters, statement.clone(), votes.collect())
}

/// The voters whose ballots have an invalid signature.
fn forgers<Id, S: Statement, K: Key>(
    voters: &Voters<Id, K>,
    statement: &S,
    ballots: &[&Ballot<S, K>],
) -> Vec<MemberIndex> {
    let signatures: Vec<_> = ballots.iter().map(|ballot| ballot.signature).collect();
    let details = Details::new(ballots.iter().map(|ballot| &ballot.detail));
    let signers = ballots.iter().map(|ballot| ballot.voter);
    let forged = details.with_messages(statement, signers, |messages| {
        K::forged(&voters.keys, messages, &signatures)
    });
    forged.into_iter().map(|index| ballots[index].voter).collect()
}
