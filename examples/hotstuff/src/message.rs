//! What ids send each other, and the blocks that they agree on.

use quit_enhance::parts::{self, Quorum, Topic};
use quit_enhance::{Digest, Hasher, Signature};
use serde::{Deserialize, Serialize};

/// The number of a view. Each view has one leader, and certifies one block at most. View 0 stands for the start of the
/// log.
pub type View = u64;

/// A block of the chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    /// The view in which the block was proposed.
    pub view: View,
    /// The earlier view whose certified block this block extends.
    pub parent: View,
    /// The block's batches. A block with none still helps to commit its parent.
    pub payload: parts::Block,
}

impl Block {
    /// The digest by which votes name the block.
    pub fn digest(&self) -> Digest {
        let mut hasher = Hasher::new("hotstuff block");
        hasher.number(self.view).number(self.parent).digest(&self.payload.digest()).finish()
    }
}

/// What a vote in this view signs, apart from the block's digest.
pub fn topic(view: View) -> Topic {
    Topic(0, view, 0)
}

/// A message of the protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// A proposal from the view's leader, which has sent the parent's certificate before it.
    Propose(Block),
    /// A vote, sent to the next view's leader.
    Vote(View, Digest, Signature),
    /// A certificate, with the block if the sender has it. Every id broadcasts each certificate once.
    Certified(View, Digest, Quorum, Option<Block>),
    /// A *wish*: the sender wants to move on to this view, with no certificate for the one before.
    Wish(View),
}
