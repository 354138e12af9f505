//! What ids send each other. It is public so that tests can play a faulty id.

use quit_enhance::parts::{Block, Quorum, Topic};
use quit_enhance::{Digest, Hasher, PermissionedId, Roster, Signature};
use serde::{Deserialize, Serialize};

/// A message of the protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// The sender asks everyone to acknowledge its vertex.
    Propose(Vertex),
    /// Acknowledges the vertex with this digest, to its author. The sender holds the vertex's parents, and will sign no
    /// other vertex for that slot.
    Ack(Digest, Signature),
    /// A vertex with a quorum of acknowledgements, from its author or forwarded.
    Certified(Vertex, Quorum),
    /// The sender has added these slots to its graph.
    Have(Vec<Slot>),
}

/// A place in the graph. At most one vertex is ever certified for it, so it also names that vertex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot {
    /// The round, counted from one.
    pub round: u64,
    /// The id that proposes the vertex.
    pub author: PermissionedId,
}

impl Slot {
    /// What an acknowledgement signs, apart from the vertex's digest.
    pub fn topic(self) -> Topic {
        Topic(0, self.round, self.author.0.into())
    }

    /// The slot that sorts first in `round`, for splitting a map of slots by round.
    pub(crate) fn first_of(round: u64) -> Self {
        Self { round, author: PermissionedId(0) }
    }
}

/// One id's proposal for one round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vertex {
    /// The vertex's round and author.
    pub slot: Slot,
    /// The authors of the previous round's vertices that this vertex builds on, in ascending order: a quorum, or none
    /// in the first round.
    pub parents: Vec<PermissionedId>,
    /// The batches that the vertex carries, which may be none.
    pub block: Block,
}

impl Vertex {
    /// The digest that acknowledgements sign. It covers every field.
    pub fn digest(&self) -> Digest {
        let mut hasher = Hasher::new("vertex");
        hasher.number(self.slot.round).number(self.slot.author.0.into());
        hasher.digest(&self.block.digest());
        self.parents.iter().for_each(|parent| _ = hasher.number(parent.0.into()));
        hasher.finish()
    }

    /// Whether a correct id could have proposed this vertex: its author is on the roster, its block is within the
    /// limits, and its parents are a sorted quorum, or none in round 1.
    pub(crate) fn is_valid(&self, roster: &Roster) -> bool {
        let mut tally = roster.tally();
        let linked = match self.slot.round {
            0 => false,
            1 => self.parents.is_empty(),
            _ => {
                self.parents.is_sorted()
                    && self.parents.iter().all(|parent| tally.add(roster, *parent))
                    && tally.weight() >= roster.thresholds().quorum()
            }
        };
        linked && self.slot.author.index() < roster.size() && self.block.fits()
    }

    pub(crate) fn has_parent(&self, author: PermissionedId) -> bool {
        self.parents.binary_search(&author).is_ok()
    }
}
