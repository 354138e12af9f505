//! The proposal and votes received in one round. A [`Height`](crate::height::Height) keeps one for each round near its
//! own.

use quit_enhance::parts::{Block, Votes};
use quit_enhance::{Digest, PermissionedId, Roster, Tally};

use crate::message::Phase;

pub(crate) struct Round {
    pub proposal: Option<Proposal>,
    pub prevotes: Votes,
    pub precommits: Votes,
    /// The ids that have sent any message in this round. Once they weigh more than f, this id skips to the round.
    pub senders: Tally<PermissionedId>,
}

/// The first proposal that a round's leader has sent.
pub(crate) enum Proposal {
    Invalid,
    /// A valid block. `valid_round` is the earlier round in which a quorum prevoted for it, if the leader proved one.
    Valid {
        block: Block,
        digest: Digest,
        valid_round: Option<u64>,
    },
}

impl Round {
    pub fn new(roster: &Roster, height: u64, round: u64) -> Self {
        Self {
            proposal: None,
            prevotes: Votes::new(Phase::Prevote.topic(height, round)),
            precommits: Votes::new(Phase::Precommit.topic(height, round)),
            senders: roster.tally(),
        }
    }

    pub fn votes(&mut self, phase: Phase) -> &mut Votes {
        match phase {
            Phase::Prevote => &mut self.prevotes,
            Phase::Precommit => &mut self.precommits,
        }
    }
}
