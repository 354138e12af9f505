//! What has been received in one round.

use quit_enhance::parts::{Block, Votes};
use quit_enhance::{Digest, PermissionedId, Roster, Tally};

use crate::message::Phase;

pub(crate) struct Round {
    pub proposal: Option<Proposal>,
    pub prevotes: Votes,
    pub precommits: Votes,
    /// Who has sent anything, for skipping to this round.
    pub senders: Tally<PermissionedId>,
}

/// The leader's first proposal.
pub(crate) enum Proposal {
    Invalid,
    /// With the round in which a quorum prevoted for it, if the leader showed one.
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
