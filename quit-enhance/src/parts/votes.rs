//! Signed votes, and the quorums made of them.
//!
//! A protocol keeps one [`Votes`] for each [`Topic`]. Its [`Referee`] signs its own votes, adds those of others, and
//! turns them into a [`Quorum`] that can be forwarded as proof.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{Digest, Keys, PermissionedId, Roster, Setup, Signature, Signed, Tally, Weight};

/// What a vote is about: a kind of vote and two numbers, such as a height and a round. A signature
/// on one topic is valid on no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topic(pub u8, pub u64, pub u64);

impl Topic {
    /// The bytes that a vote for `value` signs. `None` is a nil vote.
    pub fn statement(self, value: Option<Digest>) -> Vec<u8> {
        let value = value.as_ref().map_or(&[][..], Digest::as_ref);
        [&[self.0][..], &self.1.to_be_bytes(), &self.2.to_be_bytes(), value].concat()
    }
}

/// The votes on one topic: the first from each id.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Votes {
    topic: Topic,
    ballots: BTreeMap<PermissionedId, Ballot>,
    weights: BTreeMap<Option<Digest>, Weight>,
    total: Weight,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Ballot {
    value: Option<Digest>,
    weight: Weight,
    signature: Signature,
    checked: bool,
}

impl Votes {
    /// An empty set of votes on `topic`.
    pub fn new(topic: Topic) -> Self {
        Self { topic, ballots: BTreeMap::new(), weights: BTreeMap::new(), total: Weight(0) }
    }

    /// The weight that has voted for `value`. Senders are authenticated, so this can be trusted
    /// although their signatures may not have been checked.
    pub fn weight(&self, value: Option<Digest>) -> Weight {
        self.weights.get(&value).copied().unwrap_or_default()
    }

    /// The weight that has voted for anything.
    pub fn total(&self) -> Weight {
        self.total
    }

    /// What `id` voted for. `None` if it has not voted, or voted nil.
    pub fn value_of(&self, id: PermissionedId) -> Option<Digest> {
        self.ballots.get(&id)?.value
    }

    fn remove(&mut self, id: PermissionedId) {
        if let Some(ballot) = self.ballots.remove(&id) {
            self.weights.entry(ballot.value).or_default().0 -= ballot.weight.0;
            self.total.0 -= ballot.weight.0;
        }
    }
}

/// The signatures of a quorum on one topic, grouped by the value they are for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quorum(pub BTreeMap<Option<Digest>, Vec<(PermissionedId, Signature)>>);

/// Signs votes, makes quorums of them, and checks the quorums that others forward.
///
/// Signatures are checked only when the votes add up to a quorum, and then all at once. An id whose vote has an invalid
/// signature is ignored from then on, so it can make at most one such check fail.
#[derive(Debug)]
pub struct Referee {
    roster: Arc<Roster>,
    keys: Keys,
    barred: Tally<PermissionedId>,
}

impl Referee {
    /// The referee for one id.
    pub fn new(setup: &Setup) -> Self {
        Self {
            roster: setup.roster.clone(),
            keys: setup.keys.clone(),
            barred: setup.roster.tally(),
        }
    }

    /// The referee that had [`barred`](Self::barred) these ids when its protocol was saved.
    pub fn restore(setup: &Setup, barred: &[PermissionedId]) -> Self {
        let mut referee = Self::new(setup);
        barred.iter().for_each(|id| _ = referee.barred.add(&setup.roster, *id));
        referee
    }

    /// The ids that have been caught with an invalid signature. They are all of a referee that must be saved.
    pub fn barred(&self) -> Vec<PermissionedId> {
        self.roster.ids().filter(|id| self.barred.contains(*id)).collect()
    }

    /// Signs this id's vote for `value` on `topic`. `None` is a nil vote.
    pub fn sign(&self, topic: Topic, value: Option<Digest>) -> Signature {
        self.keys.sign(&topic.statement(value))
    }

    /// Adds a vote that `from` itself sent, without checking the signature yet. It is ignored if `from` has already
    /// voted on this topic, or has been caught with an invalid signature.
    pub fn add(
        &self,
        votes: &mut Votes,
        from: PermissionedId,
        value: Option<Digest>,
        signature: Signature,
    ) {
        if !self.barred.contains(from) && !votes.ballots.contains_key(&from) {
            let weight = self.roster.weight(from);
            votes.ballots.insert(from, Ballot { value, weight, signature, checked: false });
            votes.weights.entry(value).or_default().0 += weight.0;
            votes.total.0 += weight.0;
        }
    }

    /// A quorum of votes for `value`, if there is one. The call is cheap while there are too few votes.
    pub fn quorum(&mut self, votes: &mut Votes, value: Digest) -> Option<Quorum> {
        let enough = votes.weight(Some(value)) >= self.roster.thresholds().quorum();
        enough.then(|| self.gather(votes, |ballot| ballot.value == Some(value)))?
    }

    /// A quorum of votes for any mix of values, if there is one. The call is cheap while there are too few votes.
    pub fn any_quorum(&mut self, votes: &mut Votes) -> Option<Quorum> {
        (votes.total >= self.roster.thresholds().quorum()).then(|| self.gather(votes, |_| true))?
    }

    /// Whether `quorum` shows that a quorum voted for `value`.
    #[must_use]
    pub fn check(&self, quorum: &Quorum, topic: Topic, value: Digest) -> bool {
        quorum.0.keys().eq([&Some(value)]) && self.check_any(quorum, topic)
    }

    /// Whether `quorum` shows that a quorum voted, for whatever values.
    #[must_use]
    pub fn check_any(&self, quorum: &Quorum, topic: Topic) -> bool {
        let mut tally = self.roster.tally();
        let distinct = quorum.0.values().all(|group| {
            !group.is_empty() && group.iter().all(|(id, _)| tally.add(&self.roster, *id))
        });
        if !distinct || tally.weight() < self.roster.thresholds().quorum() {
            return false;
        }
        let statements: Vec<_> = quorum.0.keys().map(|value| topic.statement(*value)).collect();
        let claims = quorum.0.values().zip(&statements).flat_map(|(group, message)| {
            group.iter().map(|(signer, signature)| Signed { signer: *signer, message, signature })
        });
        self.keys.verify_all(&claims.collect::<Vec<_>>())
    }

    fn gather(&mut self, votes: &mut Votes, wanted: impl Fn(&Ballot) -> bool) -> Option<Quorum> {
        loop {
            let chosen = self.heaviest(votes, &wanted)?;
            let forged = self.forged(votes, &chosen);
            let mut quorum = Quorum::default();
            for id in chosen {
                let ballot = votes.ballots.get_mut(&id)?;
                ballot.checked = true;
                quorum.0.entry(ballot.value).or_default().push((id, ballot.signature));
            }
            if forged.is_empty() {
                return Some(quorum);
            }
            for id in forged {
                self.barred.add(&self.roster, id);
                votes.remove(id);
            }
        }
    }

    /// The smallest quorum among the voters whose ballots are `wanted`.
    fn heaviest(
        &self,
        votes: &Votes,
        wanted: impl Fn(&Ballot) -> bool,
    ) -> Option<Vec<PermissionedId>> {
        let usable =
            votes.ballots.iter().filter(|(id, b)| wanted(b) && !self.barred.contains(**id));
        let mut voters: Vec<_> = usable.map(|(id, ballot)| (*id, ballot.weight)).collect();
        let chosen = self.roster.thresholds().heaviest_quorum(&mut voters, |voter| *voter)?;
        Some(chosen.iter().map(|(id, _)| *id).collect())
    }

    /// Those of `voters` whose signatures are invalid.
    fn forged(&self, votes: &Votes, voters: &[PermissionedId]) -> Vec<PermissionedId> {
        let ballots = voters.iter().map(|id| (*id, &votes.ballots[id])).filter(|(_, b)| !b.checked);
        let signed: Vec<_> =
            ballots.map(|(id, b)| (id, votes.topic.statement(b.value), &b.signature)).collect();
        let claims = signed.iter().map(|(id, message, signature)| Signed {
            signer: *id,
            message,
            signature,
        });
        let claims: Vec<_> = claims.collect();
        if self.keys.verify_all(&claims) {
            return Vec::new();
        }
        let invalid = claims.into_iter().filter(|claim| !self.keys.verify_all(&[*claim]));
        invalid.map(|claim| claim.signer).collect()
    }
}
