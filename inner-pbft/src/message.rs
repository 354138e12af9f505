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
    /// This checkpoint has become the sender's last stable one, which PBFT calls its low watermark.
    Stable(Stable),
    /// The sender has left every view before this one.
    Leave(u64),
    /// The sender's history, for the primary of the view that the sender has moved to.
    ViewChange(Box<ViewChange>),
    /// The primary starts its view.
    NewView(Box<NewView>),
    /// The sender has executed up to this sequence number.
    Executed(u64),
    /// The proof of a decision: a block with a quorum of commits.
    Decision(Certified),
}

/// A sequence number in a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// The view. Each view has one primary, which is the replica that proposes blocks in it.
    pub view: u64,
    /// The sequence number: a block's position in the order of execution.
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
    /// What a vote of this phase signs at `place`, apart from the block's digest.
    pub fn topic(self, place: Place) -> Topic {
        Topic(self as u8, place.view, place.sequence)
    }
}

/// A block with a quorum of votes. An empty block is PBFT's *null request*, which fills a gap in the sequence numbers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certified {
    /// The view and sequence number of the votes.
    pub place: Place,
    /// The block that was voted for.
    pub block: Block,
    /// A quorum's signatures for the block: prepares in a history, and commits in the proof of a decision.
    pub quorum: Quorum,
}

/// A *stable* checkpoint of PBFT: a digest of the log that a quorum has signed. The default, at sequence number zero,
/// needs no votes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stable {
    /// The sequence number of the last block that the checkpoint covers.
    pub sequence: u64,
    /// The digest of the log up to that sequence number.
    pub log: Digest,
    /// A quorum's signatures on that sequence number and digest.
    pub quorum: Quorum,
}

impl Stable {
    /// What a checkpoint vote signs, apart from the log's digest.
    pub fn topic(sequence: u64) -> Topic {
        Topic(2, 0, sequence)
    }
}

/// What a view change carries over: a stable checkpoint, and the blocks that were prepared after it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// The stable checkpoint from which the history starts.
    pub stable: Stable,
    /// The blocks that were prepared after `stable`, each with its quorum of prepare votes, in the order of their
    /// sequence numbers.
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
    /// The sequence number of the replica's last stable checkpoint.
    pub stable: u64,
    /// Each later sequence number at which the replica has prepared a block, with the latest view in which it did.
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
    /// The replica's signature on `view` and the history's summary.
    pub signature: Signature,
}

/// The message with which a primary starts its view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewView {
    /// The view that starts.
    pub view: u64,
    /// The signed summaries from the view changes of a quorum, each with its sender.
    pub summaries: Vec<(PermissionedId, Summary, Signature)>,
    /// A history that is at least as recent as each summary, at every sequence number. The new view proposes this
    /// history's blocks again, and an empty block in each gap between them.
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
