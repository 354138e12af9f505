//! Acknowledging proposals, at most one for each slot.
//!
//! A quorum of acknowledgements certifies a vertex. Since a correct id gives only one for each slot, an author that
//! equivocates gets at most one vertex certified.

use std::collections::BTreeMap;

use quit_enhance::parts::Referee;
use quit_enhance::{Context, PermissionedId};

use crate::graph::Graph;
use crate::message::{Message, Vertex};

/// The proposals to acknowledge. It holds one round number and at most one vertex for each author, whatever that author
/// sends.
#[derive(Default)]
pub(crate) struct Witness {
    /// The round of each author's latest proposal.
    latest: BTreeMap<PermissionedId, u64>,
    /// Each author's latest proposal, until it is acknowledged or dropped.
    pending: BTreeMap<PermissionedId, Vertex>,
}

impl Witness {
    /// Takes a valid proposal from its author, unless that author has already proposed in the same round or a later
    /// one.
    pub fn hear(&mut self, vertex: Vertex) {
        let latest = self.latest.entry(vertex.slot.author).or_default();
        if vertex.slot.round > *latest {
            *latest = vertex.slot.round;
            self.pending.insert(vertex.slot.author, vertex);
        }
    }

    /// Acknowledges the proposals whose parents are all in the graph. Proposals below the highest round that has a
    /// quorum of vertices are dropped, since nobody needs to build on their round any more.
    pub fn acknowledge(&mut self, graph: &Graph, referee: &Referee, cx: &mut Context<Message>) {
        self.pending.retain(|_, vertex| vertex.slot.round >= graph.full());
        for (author, vertex) in self.pending.extract_if(.., |_, v| graph.has_parents_of(v)) {
            let digest = vertex.digest();
            cx.send(author, Message::Ack(digest, referee.sign(vertex.slot.topic(), Some(digest))));
        }
    }
}
