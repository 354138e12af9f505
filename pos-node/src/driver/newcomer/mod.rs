//! Watches a node that has started from a snapshot, until it has caught up with its peers.
//!
//! A snapshot proves that it is genuine, but not that it is recent. If it is older than what the peers keep, the node
//! is *stranded*, and must throw it away and ask another sender. It can do that only while it has accepted no
//! transaction, so submissions wait meanwhile. Once it has caught up it never throws its log away again, whatever
//! anyone says. The [`record`] tells the two apart after a reboot.
//!
//! Only *known* peers count here, which are the members and the bootstrap nodes.

pub(super) mod record;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, time::Duration};

use certify::{Sequence, ValidatorId};
use epoch_compiler::Warning;
use stake::Committee;

/// How many Δ the peers get to be heard from, and to serve the log. It covers two of the validator's slowest repeats.
const PATIENCE: u32 = 32;

#[derive(Debug, PartialEq)]
pub(super) enum Progress {
    Joining,
    CaughtUp,
    /// These peers have pruned what the node needs next.
    Stranded(Vec<ValidatorId>),
}

/// What a step has shown.
pub(super) struct Observation<'a> {
    pub now: Duration,
    /// The node's last checkpoint.
    pub sequence: Sequence,
    pub committee: &'a Committee<ValidatorId>,
    /// The last checkpoint that a peer says it has, if it has been heard from.
    pub claimed_by: &'a dyn Fn(&ValidatorId) -> Option<Sequence>,
    pub warnings: &'a [Warning],
}

pub(super) struct Newcomer {
    bootstrap: Vec<ValidatorId>,
    patience: Duration,
    opened: Duration,
    /// The node's last checkpoint, and when its log last grew.
    grown: (Sequence, Duration),
    /// How far each peer was when it was first heard from. Under load the node is always a little behind its peers'
    /// latest claims.
    targets: BTreeMap<ValidatorId, Sequence>,
    /// The peers that have pruned what the node needs next, each with the first checkpoint that it keeps.
    pruned: BTreeMap<ValidatorId, Sequence>,
}

impl Newcomer {
    pub fn new(bootstrap: Vec<ValidatorId>, delta: Duration, now: Duration) -> Self {
        Self {
            bootstrap,
            patience: delta.saturating_mul(PATIENCE),
            opened: now,
            grown: (Sequence(0), now),
            targets: BTreeMap::new(),
            pruned: BTreeMap::new(),
        }
    }

    pub fn observe(&mut self, seen: &Observation) -> Progress {
        self.take_in(seen);
        let (_, grown_at) = self.grown;
        let has_waited = |since| seen.now.saturating_sub(since) >= self.patience;
        let reached = self.targets.iter().filter(|(_, target)| **target <= seen.sequence);
        let reached: Vec<_> = reached.map(|(peer, _)| *peer).collect();
        let pruned: Vec<_> = self.pruned.keys().copied().collect();
        let vouching = self.bootstrap.iter().filter(|peer| reached.contains(peer)).count();
        if has_correct_member(&pruned, seen.committee) {
            Progress::Stranded(pruned)
        } else if has_correct_member(&reached, seen.committee) {
            Progress::CaughtUp
        } else if !pruned.is_empty() && has_waited(grown_at) {
            // The members of an old snapshot may all have left, so a bootstrap node's word must be enough.
            Progress::Stranded(pruned)
        } else if pruned.is_empty()
            && 2 * vouching > self.bootstrap.len()
            && has_waited(self.opened)
        {
            // A follower may have no link to the members.
            Progress::CaughtUp
        } else {
            Progress::Joining
        }
    }

    fn take_in(&mut self, seen: &Observation) {
        if self.grown.0 != seen.sequence {
            self.grown = (seen.sequence, seen.now);
        }
        let members = seen.committee.members().map(|(_, id, _)| id);
        for peer in members.chain(&self.bootstrap) {
            if let Some(claimed) = (seen.claimed_by)(peer) {
                self.targets.entry(*peer).or_insert(claimed);
            }
        }
        for warning in seen.warnings {
            if let Warning::Pruned { peer, first } = warning
                && (self.bootstrap.contains(peer) || seen.committee.member(peer).is_some())
            {
                self.pruned.insert(*peer, *first);
            }
        }
        self.pruned.retain(|_, first| *first > seen.sequence.next());
    }
}

/// Whether the members among `peers` weigh more than the faulty can.
fn has_correct_member(peers: &[ValidatorId], committee: &Committee<ValidatorId>) -> bool {
    let members = peers.iter().filter_map(|peer| committee.member(peer));
    members.map(|member| committee.weight(member).0).sum::<u128>()
        > committee.thresholds().faulty().0
}
