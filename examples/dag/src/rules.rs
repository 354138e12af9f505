//! The commit and skip rules, as pure functions of the graph.
//!
//! Each odd round has a leader. A vertex of the next round *votes* if the leader's is its parent.

use quit_enhance::Roster;

use crate::graph::Graph;
use crate::message::{Slot, Vertex};

/// What becomes of a leader's slot. Correct ids that reach a verdict reach the same one.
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
/// This agrees with any verdict that another id reached directly. The ancestors include a quorum of the voting round.
/// If a quorum voted, the two quorums share a weight of more than `f`. If a quorum did not vote, all the votes together
/// weigh at most `f`.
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

/// The verdicts on the leaders after round `last_resolved`, up to the first that has none yet.
pub(crate) fn verdicts(graph: &Graph, last_resolved: u64) -> Vec<(Slot, Verdict)> {
    let (mut found, mut anchor) = (Vec::new(), None);
    for slot in
        (last_resolved + 1..graph.full()).rev().filter_map(|round| leader(&graph.roster, round))
    {
        // Go from the highest round down. Below the first commit every leader has an anchor, and so has a verdict.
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
