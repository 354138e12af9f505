//! PBFT's normal case for one sequence number: pre-prepare, prepare and commit.
//!
//! The [`replica`](crate::replica) keeps a [`Slot`] for each sequence number that it is working on. Those are among the
//! `WINDOW` numbers after its last stable checkpoint.

use std::collections::BTreeMap;

use quit_enhance::parts::{Block, Referee, Votes};
use quit_enhance::{Batch, Context, Digest, PermissionedId, Signature};
use serde::{Deserialize, Serialize};

use crate::message::{Certified, Message, Phase, Place};

/// What is known of one sequence number.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Slot {
    /// The proposal and votes of each view. Only the current view and the next have any.
    attempts: BTreeMap<u64, Attempt>,
    /// The block that this replica last prepared at this sequence number, with its quorum of prepare votes.
    pub prepared: Option<Certified>,
    pub committed: Option<Certified>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Attempt {
    block: Option<(Block, Digest)>,
    prepares: Votes,
    commits: Votes,
}

impl Slot {
    /// Accepts the first block proposed for `place`, and broadcasts a prepare vote for it.
    pub fn accept(
        &mut self,
        place: Place,
        block: Block,
        referee: &Referee,
        cx: &mut Context<Message>,
    ) {
        let attempt = self.attempt(place);
        if attempt.block.is_none() {
            let digest = block.digest();
            attempt.block = Some((block, digest));
            vote(Phase::Prepare, place, digest, referee, cx);
        }
    }

    pub fn count(
        &mut self,
        from: PermissionedId,
        (phase, place): (Phase, Place),
        (digest, signature): (Digest, Signature),
        referee: &Referee,
    ) {
        let attempt = self.attempt(place);
        let votes =
            if phase == Phase::Prepare { &mut attempt.prepares } else { &mut attempt.commits };
        referee.add(votes, from, Some(digest), signature);
    }

    /// Sends a commit vote once the accepted block has a quorum of prepares, and sets `committed` once it has a quorum
    /// of commits.
    pub fn advance(&mut self, place: Place, referee: &mut Referee, cx: &mut Context<Message>) {
        let Some(attempt) = self.attempts.get_mut(&place.view) else { return };
        let Some((block, digest)) = &attempt.block else { return };
        let certified = |quorum| Certified { place, block: block.clone(), quorum };
        if self.prepared.as_ref().is_none_or(|prepared| prepared.place.view < place.view)
            && let Some(quorum) = referee.quorum(&mut attempt.prepares, *digest)
        {
            self.prepared = Some(certified(quorum));
            vote(Phase::Commit, place, *digest, referee, cx);
        }
        if self.committed.is_none() {
            self.committed = referee.quorum(&mut attempt.commits, *digest).map(certified);
        }
    }

    /// Forgets the votes of the views before `view`.
    pub fn leave_for(&mut self, view: u64) {
        self.attempts = self.attempts.split_off(&view);
    }

    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        let proposed = self.attempts.values_mut().filter_map(|attempt| attempt.block.as_mut());
        proposed.for_each(|(block, _)| block.visit(visit));
        self.prepared.iter_mut().chain(&mut self.committed).for_each(|it| it.block.visit(visit));
    }

    fn attempt(&mut self, place: Place) -> &mut Attempt {
        self.attempts.entry(place.view).or_insert_with(|| Attempt {
            block: None,
            prepares: Votes::new(Phase::Prepare.topic(place)),
            commits: Votes::new(Phase::Commit.topic(place)),
        })
    }
}

fn vote(phase: Phase, place: Place, digest: Digest, referee: &Referee, cx: &mut Context<Message>) {
    let signature = referee.sign(phase.topic(place), Some(digest));
    cx.broadcast(Message::Vote(phase, place, digest, signature));
}
