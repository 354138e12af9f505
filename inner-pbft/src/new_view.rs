//! Checking the message that starts a view. The primary makes it from its [`view_changes`](crate::view_changes).
//!
//! Why this is safe: if a block was committed in view `v`, a quorum prepared it in `v`. So any later quorum of
//! summaries includes one from a correct replica that shows the block's sequence number either as prepared in `v` or
//! later, or as covered by a stable checkpoint. A new view must then hold a prepared certificate from `v` or later, and
//! all such certificates are for the same block.

use quit_enhance::parts::{Block, Referee};
use quit_enhance::{Setup, Signed};

use crate::config::WINDOW;
use crate::message::{Certified, History, NewView, Phase, Summary};

impl History {
    /// Whether the stable checkpoint is proven, and the prepared certificates are genuine, in order, from before
    /// `view`, and within `WINDOW` sequence numbers after that checkpoint.
    pub(crate) fn is_proven(&self, view: u64, referee: &Referee) -> bool {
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
