//! What ids send each other. It is public so that tests can play a faulty id.

use quit_enhance::parts::{Block, Quorum, Topic};
use quit_enhance::{Batch, Digest, Signature};
use serde::{Deserialize, Serialize};

/// A message of the protocol. Heights count from one and rounds from zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// A proposal, a vote or a forwarded quorum, in one round of one height.
    Round {
        /// The height: the number of the block that is being decided.
        height: u64,
        /// The round within that height.
        round: u64,
        /// The proposal, vote or forwarded quorum itself.
        body: Body,
    },
    /// The sender has decided this height.
    Decided(u64),
    /// The proof of a decision.
    Decision {
        /// The height that was decided.
        height: u64,
        /// The decided block, with a quorum of precommits for it.
        proof: Certified,
    },
}

/// What is said in a round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    /// The leader proposes a new block. In the algorithm this is a proposal with a valid round of −1.
    Propose(Block),
    /// The leader proposes its *valid value*, the latest block that it knows a quorum to have prevoted for, with those
    /// prevotes of an earlier round.
    Repropose(Certified),
    /// A vote for a block, or for nil.
    Vote(Phase, Option<Digest>, Signature),
    /// The sender locked this block in this round, on these prevotes.
    Lock(Block, Quorum),
    /// A quorum has precommitted in this round, for whatever values.
    Ending(Quorum),
}

/// The two kinds of vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// The first vote of a round.
    Prevote,
    /// The second vote of a round.
    Precommit,
}

impl Phase {
    /// What a vote of this phase signs in this height and round, apart from the block's digest or nil.
    pub fn topic(self, height: u64, round: u64) -> Topic {
        Topic(self as u8, height, round)
    }
}

/// A block with the votes of one round for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certified {
    /// The round of the votes.
    pub round: u64,
    /// The block that was voted for.
    pub block: Block,
    /// A quorum's signatures for the block: prevotes in a proposal, and precommits in the proof of a decision.
    pub quorum: Quorum,
}

impl Message {
    pub(crate) fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        match self {
            Self::Round { body, .. } => body.visit(visit),
            Self::Decision { proof, .. } => proof.block.visit(visit),
            Self::Decided(_) => {}
        }
    }
}

impl Body {
    pub(crate) fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        match self {
            Self::Propose(block) | Self::Lock(block, _) => block.visit(visit),
            Self::Repropose(polka) => polka.block.visit(visit),
            Self::Vote(..) | Self::Ending(_) => {}
        }
    }
}
