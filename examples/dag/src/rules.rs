//! The commit and skip rules, as pure functions of the graph.
//!
//! Each odd round has a leader. A vertex of the next round *votes* for the leader if the leader's vertex is one of its
//! parents. A leader's *anchor* is the vertex of the next committed leader; it is unrelated to a batch's anchor.

use quit_enhance::Roster;

use crate::graph::Graph;
use crate::message::{Slot, Vertex};

/// Whether a leader's slot is committed or skipped. Correct ids that decide this for a slot all decide the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Commit,
    Skip,
}

/// The leader's slot, if `round` has one.
pub(crate) fn leader(roster: &Roster, round: u64) -> Option<Slot> {
    (round % 2 == 1).then(|| Slot { round, author: roster.leader(round / 2) })
}

/// The direct rule: commit the leader if a quorum votes for it, and skip it if a quorum does not.
pub(crate) fn direct(graph: &Graph, leader: Slot) -> Option<Verdict> {
    [(true, Verdict::Commit), (false, Verdict::Skip)].into_iter().find_map(|(votes, verdict)| {
        let side = graph.round(leader.round + 1).filter(|v| v.has_parent(leader.author) == votes);
        (graph.weigh(side) >= graph.roster.thresholds().quorum()).then_some(verdict)
    })
}

/// The indirect rule: commit the leader if the votes for it among the ancestors of `anchor`, the next committed leader,
/// weigh more than `f`. Otherwise skip it.
///
/// This agrees with what any other id concluded by the direct rule. The anchor's ancestors include a quorum of the
/// round after the leader's. If a quorum voted for the leader, the two quorums share a weight of more than `f`. If a
/// quorum did not vote for it, all the votes together weigh at most `f`.
fn indirect(graph: &Graph, leader: Slot, anchor: &Vertex) -> Verdict {
    let voting = leader.round + 1;
    let ancestors = graph.ancestors(anchor, voting).into_iter();
    let votes = ancestors.filter(|v| v.slot.round == voting && v.has_parent(leader.author));
    if graph.weigh(votes) > graph.roster.thresholds().faulty() {
        Verdict::Commit
    } else {
        Verdict::Skip
    }
}

/// Applies the rules to the leaders after round `last_resolved`. Returns whether each is committed or skipped, oldest
/// first, and stops before the first leader for which that is still open.
pub(crate) fn verdicts(graph: &Graph, last_resolved: u64) -> Vec<(Slot, Verdict)> {
    let (mut found, mut anchor) = (Vec::new(), None);
    for slot in
        (last_resolved + 1..graph.full()).rev().filter_map(|round| leader(&graph.roster, round))
    {
        // Go from the highest round down, so that `anchor` is the nearest committed leader above this one. Once there
        // is such a leader, the indirect rule resolves whatever the direct rule leaves open. Until then, a leader that
        // stays open discards the results above it, because leaders must be resolved in order.
        match direct(graph, slot).or_else(|| Some(indirect(graph, slot, anchor?))) {
            Some(verdict) => {
                found.push((slot, verdict));
                if verdict == Verdict::Commit {
                    anchor = graph.get(slot);
                }
            }
            None => found.clear(),
        }
    }
    found.reverse();
    found
}

#[cfg(test)]
mod tests;
