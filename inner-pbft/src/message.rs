//! What replicas send each other. It is public so that tests can play a faulty replica.

use quit_enhance::parts::{Block, Quorum, Topic};
use quit_enhance::{Batch, Digest, Hasher, PermissionedId, Signature};
use serde::{Deserialize, Serialize};

/// A message of the protocol. Views count from zero and sequence numbers from one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// The primary gives a block a sequence number.
    PrePrepare(Place, Block),
    /// A prepare or a commit, for the block with this digest.
    Vote(Phase, Place, Digest, Signature),
    /// The sender's log up to this sequence number has this digest.
    Checkpoint(u64, Digest, Signature),
    /// The sender's low watermark has moved to this checkpoint.
    Stable(Stable),
    /// The sender has left every view before this one.
    Leave(u64),
    /// What the primary of the sender's new view must know.
    ViewChange(Box<ViewChange>),
    /// The primary starts its view.
    NewView(Box<NewView>),
    /// The sender has executed up to this sequence number.
    Executed(u64),
    /// A block with a quorum of commits.
    Decision(Certified),
}

/// A sequence number in a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// The view.
    pub view: u64,
    /// The sequence number.
    pub sequence: u64,
}

/// The two kinds of vote on a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// The first vote on a block.
    Prepare,
    /// The second vote on a block.
    Commit,
}

impl Phase {
    /// What such a vote signs, apart from the block's digest.
    pub fn topic(self, place: Place) -> Topic {
        Topic(self as u8, place.view, place.sequence)
    }
}

/// A block with a quorum of votes. An empty block is the null request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certified {
    /// The view and sequence number of the votes.
    pub place: Place,
    /// The block.
    pub block: Block,
    /// The votes.
    pub quorum: Quorum,
}

/// A stable checkpoint. The default, at sequence number zero, needs no votes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stable {
    /// Its sequence number.
    pub sequence: u64,
    /// The digest of the log up to there.
    pub log: Digest,
    /// The votes.
    pub quorum: Quorum,
}

impl Stable {
    /// What a checkpoint vote signs, apart from the log's digest.
    pub fn topic(sequence: u64) -> Topic {
        Topic(2, 0, sequence)
    }
}

/// A stable checkpoint, and prepared certificates above it in the order of their sequence numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// The checkpoint.
    pub stable: Stable,
    /// The certificates.
    pub prepared: Vec<Certified>,
}

impl History {
    /// What this history claims, without the blocks and the proofs.
    pub fn summary(&self) -> Summary {
        let prepared = self.prepared.iter().map(|prepared| prepared.place).collect();
        Summary { stable: self.stable.sequence, prepared }
    }
}

/// What a replica says of its history when it changes view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// Its low watermark.
    pub stable: u64,
    /// The latest view in which it prepared each sequence number above that.
    pub prepared: Vec<Place>,
}

impl Summary {
    /// The bytes that a replica signs on moving to `view`.
    pub fn statement(&self, view: u64) -> Vec<u8> {
        let mut hasher = Hasher::new("pbft summary");
        self.prepared.iter().for_each(|place| _ = hasher.number(place.view).number(place.sequence));
        Topic(3, view, self.stable).statement(Some(hasher.finish()))
    }
}

/// What a replica sends to the primary of the view that it moves to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ViewChange {
    /// The view that the replica moves to.
    pub view: u64,
    /// The replica's stable checkpoint, and what it has prepared since.
    pub history: History,
    /// Its signature on the history's summary.
    pub signature: Signature,
}

/// The start of a view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewView {
    /// The view.
    pub view: u64,
    /// The signed summaries of a quorum.
    pub summaries: Vec<(PermissionedId, Summary, Signature)>,
    /// A history that is at least as recent as each summary, at every sequence number. The new view proposes this
    /// history's blocks again, and the null request in its gaps.
    pub history: History,
}

impl Message {
    pub(crate) fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        let history = match self {
            Self::PrePrepare(_, block) | Self::Decision(Certified { block, .. }) => {
                return block.visit(visit);
            }
            Self::ViewChange(change) => &mut change.history,
            Self::NewView(start) => &mut start.history,
            _ => return,
        };
        history.prepared.iter_mut().for_each(|prepared| prepared.block.visit(visit));
    }
}
