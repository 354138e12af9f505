//! Turns each leader that the [`rules`] commit into one decision, and prunes the graph behind it.

use std::collections::{BTreeMap, BTreeSet};

use quit_enhance::{Batch, Digest};

use crate::graph::Graph;
use crate::message::Vertex;
use crate::rules::{self, Verdict};

/// A committed leader orders its ancestors down to this many rounds below its own. The depth is counted from the
/// leader, and does not depend on what an id happens to keep, so all ids order the same vertices.
const ORDERING_DEPTH: u64 = 8;

#[derive(Default)]
pub(crate) struct Order {
    /// The round of the last leader that was committed or skipped.
    last_resolved: u64,
    /// The batches decided by leaders whose rounds the graph still keeps, each with the round of the last leader that
    /// decided it.
    decided: BTreeMap<Digest, u64>,
}

impl Order {
    /// Returns one decision for each newly committed leader, and drops from `graph` the rounds that no later leader can
    /// order.
    pub fn advance(&mut self, graph: &mut Graph) -> Vec<Vec<Batch>> {
        let mut decisions = Vec::new();
        for (slot, verdict) in rules::verdicts(graph, self.last_resolved) {
            self.last_resolved = slot.round;
            if let Some(leader) = graph.get(slot).filter(|_| verdict == Verdict::Commit) {
                let batches = self.batches(graph, leader);
                self.decided.extend(batches.iter().map(|batch| (batch.digest(), slot.round)));
                decisions.push(batches);
                graph.raise_floor(slot.round.saturating_sub(ORDERING_DEPTH));
                self.decided.retain(|_, round| *round >= graph.floor());
            }
        }
        decisions
    }

    /// The batches that `vertex` would decide as the next committed leader: its ancestors' and its own, each once.
    ///
    /// A batch in a vertex is left out if a leader of that vertex's round or a later one has decided it. That leaves
    /// out all that earlier leaders have ordered. A batch that is proposed again in a later round is decided again, as
    /// the host requires.
    pub fn batches(&self, graph: &Graph, vertex: &Vertex) -> Vec<Batch> {
        let mut seen = BTreeSet::new();
        let ancestors = graph.ancestors(vertex, vertex.slot.round.saturating_sub(ORDERING_DEPTH));
        let fresh =
            ancestors.into_iter().chain([vertex]).flat_map(|Vertex { slot, block, .. }| {
                block.0.iter().filter(|batch| self.decided.get(&batch.digest()) < Some(&slot.round))
            });
        fresh.filter(|batch| seen.insert(batch.digest())).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use quit_enhance::PermissionedId;
    use quit_enhance::parts::Block;
    use quit_enhance::testing::{batch, setup};

    use super::*;
    use crate::message::Slot;

    #[test]
    fn what_is_kept_does_not_grow_with_the_log() {
        let author = PermissionedId(0);
        let (mut graph, mut order) = (Graph::new(setup(author, &[1]).roster), Order::default());
        for round in 1..=100 {
            let (slot, parents) = (Slot { round, author }, vec![author; (round > 1).into()]);
            graph.insert(Vertex { slot, parents, block: Block(vec![batch(round)]) });
            order.advance(&mut graph);
        }
        let kept = (1..=100).flat_map(|round| graph.round(round)).count();
        assert_eq!((order.last_resolved, kept, order.decided.len()), (99, 10, 10));
    }
}
