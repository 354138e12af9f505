//! What ids send each other. It is public so that tests can play a faulty id.

use quit_enhance::parts::{Block, Topic};
use quit_enhance::{Batch, Digest, PermissionedId, Signature};
use serde::{Deserialize, Serialize};

/// A message of the protocol. Heights count from one and rounds from zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// A step towards a decision.
    Round {
        /// The height.
        height: u64,
        /// The round.
        round: u32,
        /// What is said.
        body: Body,
    },
    /// The sender has decided this height.
    Decided(u64),
    /// The proof of a decision.
    Decision {
        /// The height.
        height: u64,
        /// The block, with a quorum of precommits.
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
    /// The sender is locked on this block, or on one with earlier prevotes than these.
    Lock(Certified),
    /// A quorum has precommitted in this round, for whatever values.
    Ending(Vec<Ballot>),
    /// The sender has skipped to this round, because over a third have voted in it.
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
    /// What such a vote signs, apart from its value.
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
    /// Its kind.
    pub phase: Phase,
    /// Who voted.
    pub voter: PermissionedId,
    /// The digest of a block, or nil.
    pub value: Option<Digest>,
    /// The voter's signature.
    pub signature: Signature,
}

/// A block with the votes of one round for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certified {
    /// The round of the votes.
    pub round: u32,
    /// The block.
    pub block: Block,
    /// The votes.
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
