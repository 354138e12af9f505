//! What ids send each other. It is public so that tests can play a faulty id.

use quit_enhance::parts::{Block, Topic};
use quit_enhance::{Batch, Digest, PermissionedId, Signature};
use serde::{Deserialize, Serialize};

/// A message of the protocol. Heights count from one and rounds from zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// A proposal, a vote or some forwarded votes, in one round of one height.
    Round {
        /// The height: the number of the block that is being decided.
        height: u64,
        /// The round within that height.
        round: u32,
        /// The proposal, vote or forwarded votes themselves.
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
    /// The leader proposes a new block, and signs the [`proposal`].
    Propose(Block, Signature),
    /// The leader proposes a block again, with the prevotes of an earlier round.
    Repropose(Certified, Signature),
    /// A vote for a block, or for nil.
    Vote(Phase, Option<Digest>, Signature),
    /// A block with a quorum of prevotes. The sender is locked on it, or on a block whose prevotes are from an earlier
    /// round.
    Lock(Certified),
    /// A quorum has precommitted in this round, for whatever values.
    Ending(Vec<Ballot>),
    /// The sender has skipped to this round, because ids with over a third of the weight have voted in it. These are
    /// their votes.
    Skip(Vec<Ballot>),
}

/// The two kinds of vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// The first vote of a round. Malachite calls a quorum of prevotes a polka.
    Prevote,
    /// The second vote of a round.
    Precommit,
}

impl Phase {
    /// What a vote of this phase signs in this height and round, apart from the block's digest or nil.
    pub fn topic(self, height: u64, round: u32) -> Topic {
        Topic(self as u8, height, round.into())
    }
}

/// What a leader signs to propose `value`, with the `earlier` round of its prevotes if it has any.
pub fn proposal(height: u64, round: u32, value: Digest, earlier: Option<u32>) -> Vec<u8> {
    let mut statement = Topic(2, height, round.into()).statement(Some(value));
    statement.extend(earlier.into_iter().flat_map(u32::to_be_bytes));
    statement
}

/// One id's vote, in the round that the message around it gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ballot {
    /// Whether the vote is a prevote or a precommit.
    pub phase: Phase,
    /// The id that voted.
    pub voter: PermissionedId,
    /// The digest of the block that is voted for, or `None` for a nil vote.
    pub value: Option<Digest>,
    /// The voter's signature.
    pub signature: Signature,
}

/// A block with the votes of one round for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certified {
    /// The round of the votes.
    pub round: u32,
    /// The block that was voted for.
    pub block: Block,
    /// Each voter with its signature: precommits in the proof of a decision, and otherwise prevotes.
    pub signatures: Vec<(PermissionedId, Signature)>,
}

impl Message {
    pub(crate) fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        match self {
            Self::Round { body: Body::Propose(block, _), .. } => block.visit(visit),
            Self::Round { body: Body::Repropose(proof, _) | Body::Lock(proof), .. }
            | Self::Decision { proof, .. } => proof.block.visit(visit),
            Self::Round { body: Body::Vote(..) | Body::Ending(_) | Body::Skip(_), .. }
            | Self::Decided(_) => {}
        }
    }
}
