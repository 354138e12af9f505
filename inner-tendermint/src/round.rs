//! The proposal and votes received in one round. A [`Height`](crate::height::Height) keeps one for each round near its
//! own.

use std::collections::BTreeSet;

use quit_enhance::parts::{Block, Votes};
use quit_enhance::{Batch, Digest, PermissionedId, Roster, Weight};
use serde::{Deserialize, Serialize};

use crate::message::Phase;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Round {
    pub proposal: Option<Proposal>,
    pub prevotes: Votes,
    pub precommits: Votes,
    /// The ids that have sent any message in this round.
    senders: BTreeSet<PermissionedId>,
    /// Their weight. Once it is more than f, this id skips to the round.
    pub heard: Weight,
}

/// The first proposal that a round's leader has sent.
#[derive(Clone, Serialize, Deserialize)]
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
    pub fn new(height: u64, round: u64) -> Self {
        Self {
            proposal: None,
            prevotes: Votes::new(Phase::Prevote.topic(height, round)),
            precommits: Votes::new(Phase::Precommit.topic(height, round)),
            senders: BTreeSet::new(),
            heard: Weight(0),
        }
    }

    pub fn hear(&mut self, from: PermissionedId, roster: &Roster) {
        if self.senders.insert(from) {
            self.heard.0 += roster.weight(from).0;
        }
    }

    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        if let Some(Proposal::Valid { block, .. }) = &mut self.proposal {
            block.visit(visit);
        }
    }

    pub fn votes(&mut self, phase: Phase) -> &mut Votes {
        match phase {
            Phase::Prevote => &mut self.prevotes,
            Phase::Precommit => &mut self.precommits,
        }
    }
}
