//! Making and checking the message that starts a view.
//!
//! Why this is safe: if a block was committed in view `v`, a quorum prepared it in `v`. So any later quorum of
//! summaries includes one from a correct replica that shows the block's sequence number either as prepared in `v` or
//! later, or as covered by a stable checkpoint. A new view must then hold a prepared certificate from `v` or later, and
//! all such certificates are for the same block.

use std::collections::BTreeMap;

use quit_enhance::parts::{Block, Referee};
use quit_enhance::{PermissionedId, Setup, Signed};

use crate::config::WINDOW;
use crate::message::{Certified, History, NewView, Phase, Summary, ViewChange};

/// The latest view change that each replica has sent to this one as primary.
#[derive(Default)]
pub(crate) struct ViewChanges(BTreeMap<PermissionedId, ViewChange>);

impl ViewChanges {
    /// Keeps `change` if it is its sender's latest, and its signature and all the certificates in its history are
    /// valid.
    pub fn add(
        &mut self,
        from: PermissionedId,
        change: ViewChange,
        setup: &Setup,
        referee: &Referee,
    ) {
        if self.0.get(&from).is_none_or(|kept| kept.view < change.view)
            && change.history.is_proven(change.view, referee)
            && setup.keys.verify(
                from,
                &change.history.summary().statement(change.view),
                &change.signature,
            )
        {
            self.0.insert(from, change);
        }
    }

    /// Makes the message that starts `view`, once a quorum has sent view changes for it. The view changes for that view
    /// and earlier ones are then dropped.
    pub fn start(&mut self, view: u64, setup: &Setup) -> Option<NewView> {
        let changes = || self.0.iter().filter(|(_, change)| change.view == view);
        let weight: u128 = changes().map(|(id, _)| setup.roster.weight(*id).0).sum();
        if weight < setup.roster.thresholds().quorum().0 {
            return None;
        }
        let histories = || changes().map(|(_, change)| &change.history);
        let stable =
            histories().map(|history| &history.stable).max_by_key(|stable| stable.sequence)?;
        let mut latest = BTreeMap::<u64, &Certified>::new();
        for prepared in histories().flat_map(|history| &history.prepared) {
            let kept = latest.entry(prepared.place.sequence).or_insert(prepared);
            if kept.place.view < prepared.place.view {
                *kept = prepared;
            }
        }
        let prepared =
            latest.into_values().filter(|prepared| stable.admits(prepared.place.sequence));
        let history = History { stable: stable.clone(), prepared: prepared.cloned().collect() };
        let summaries =
            changes().map(|(id, change)| (*id, change.history.summary(), change.signature));
        let start = NewView { view, summaries: summaries.collect(), history };
        self.0.retain(|_, change| change.view > view);
        Some(start)
    }
}

impl History {
    /// Whether the stable checkpoint is proven, and the prepared certificates are genuine, in order, from before
    /// `view`, and within `WINDOW` sequence numbers after that checkpoint.
    fn is_proven(&self, view: u64, referee: &Referee) -> bool {
        self.prepared.is_sorted_by(|a, b| a.place.sequence < b.place.sequence)
            && self.stable.is_proven(referee)
            && self.prepared.iter().all(|Certified { place, block, quorum }| {
                place.view < view
                    && self.stable.admits(place.sequence)
                    && referee.check(quorum, Phase::Prepare.topic(*place), block.digest())
            })
    }

    fn at(&self, sequence: u64) -> Option<&Certified> {
        self.prepared.iter().find(|prepared| prepared.place.sequence == sequence)
    }

    /// Whether this history is at least as recent as `summary` at every sequence number.
    fn covers(&self, summary: &Summary) -> bool {
        summary.stable <= self.stable.sequence
            && summary.prepared.len() as u64 <= WINDOW
            && summary.prepared.iter().all(|claimed| {
                claimed.sequence <= self.stable.sequence
                    || self.at(claimed.sequence).is_some_and(|own| own.place.view >= claimed.view)
            })
    }

    /// The block that a view with this history proposes again at each sequence number.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = (u64, Block)> {
        let last = self.prepared.last().map_or(0, |prepared| prepared.place.sequence);
        (self.stable.sequence.saturating_add(1)..=last).map(|sequence| {
            (sequence, self.at(sequence).map(|prepared| prepared.block.clone()).unwrap_or_default())
        })
    }
}

impl NewView {
    pub(crate) fn is_valid(&self, setup: &Setup, referee: &Referee) -> bool {
        let mut tally = setup.roster.tally();
        let covered = self.history.prepared.len() as u64 <= WINDOW
            && self.summaries.iter().all(|(id, summary, _)| {
                tally.add(&setup.roster, *id) && self.history.covers(summary)
            });
        if !covered || tally.weight() < setup.roster.thresholds().quorum() {
            return false;
        }
        let statements: Vec<_> =
            self.summaries.iter().map(|(_, s, _)| s.statement(self.view)).collect();
        let claims = self.summaries.iter().zip(&statements);
        let claims = claims.map(|((signer, _, signature), message)| Signed {
            signer: *signer,
            message,
            signature,
        });
        setup.keys.verify_all(&claims.collect::<Vec<_>>())
            && self.history.is_proven(self.view, referee)
    }
}
