//! The view changes that a primary collects, and the message that it makes of them to start its view.
//!
//! Any replica can send a view change for a far view, with `WINDOW` prepared blocks from any time in the past. So the
//! primary keeps one copy of each block for all senders, and drops the blocks that no new view can need.
//!
//! Why those are not needed: suppose that a quorum voted at sequence number `s` in view `u`. Each correct voter then
//! had a stable checkpoint at `s - WINDOW` or later, and had not yet left for a later view. Any quorum of view changes
//! for a later view includes one of those voters. So that view starts from a checkpoint at `s - WINDOW` or later, and
//! proposes no block up to there again.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use quit_enhance::parts::{Block, Quorum, Referee};
use quit_enhance::{Batch, Digest, PermissionedId, Setup, Signature};
use serde::{Deserialize, Serialize};

use crate::config::WINDOW;
use crate::message::{Certified, History, NewView, Place, Stable, Summary, ViewChange};
use crate::view::View;

#[derive(Default)]
pub(crate) struct ViewChanges {
    /// The latest view change that each replica has sent to this one as primary.
    latest: BTreeMap<PermissionedId, Kept>,
    /// The blocks in `latest`, by digest.
    blocks: BTreeMap<Digest, Weak<Block>>,
    /// For each view, the highest sequence number at which a quorum is known to have voted. Only the highest of the
    /// views that this replica has left matters, so those share one entry.
    certified: BTreeMap<u64, u64>,
}

/// [`ViewChanges`] as they are saved, still with one copy of each block.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedViewChanges {
    latest: BTreeMap<PermissionedId, Kept>,
    blocks: BTreeMap<Digest, Block>,
    certified: BTreeMap<u64, u64>,
}

/// A view change that has been checked.
#[derive(Clone, Serialize, Deserialize)]
struct Kept {
    view: u64,
    summary: Summary,
    signature: Signature,
    stable: Stable,
    /// Those of the summary's prepared blocks that a new view may still need.
    prepared: Vec<Prepared>,
}

/// A [`Certified`] whose block is shared.
#[derive(Clone, Serialize, Deserialize)]
struct Prepared {
    place: Place,
    digest: Digest,
    #[serde(skip)]
    block: Arc<Block>,
    quorum: Quorum,
}

impl ViewChanges {
    /// Keeps `change` if it is its sender's latest, and its signature and all the certificates in its history are
    /// valid.
    pub fn add(
        &mut self,
        from: PermissionedId,
        ViewChange { view, history, signature }: ViewChange,
        setup: &Setup,
        referee: &Referee,
    ) {
        let summary = history.summary();
        if self.latest.get(&from).is_none_or(|kept| kept.view < view)
            && history.is_proven(view, referee)
            && setup.keys.verify(from, &summary.statement(view), &signature)
        {
            summary.prepared.iter().for_each(|place| self.note_certified(*place));
            let History { stable, prepared } = history;
            let prepared = prepared.into_iter().map(|certified| self.share(certified)).collect();
            self.latest.insert(from, Kept { view, summary, signature, stable, prepared });
        }
    }

    fn share(&mut self, Certified { place, block, quorum }: Certified) -> Prepared {
        let digest = block.digest();
        let known = self.blocks.entry(digest).or_default();
        let block = known.upgrade().unwrap_or_else(|| Arc::new(block));
        *known = Arc::downgrade(&block);
        Prepared { place, digest, block, quorum }
    }

    pub fn save(&self) -> SavedViewChanges {
        let Self { latest, blocks, certified } = self;
        let blocks = blocks
            .iter()
            .filter_map(|(digest, block)| Some((*digest, Block::clone(&*block.upgrade()?))));
        SavedViewChanges {
            latest: latest.clone(),
            blocks: blocks.collect(),
            certified: certified.clone(),
        }
    }

    /// Notes that a quorum has prepared or committed a block at `place`.
    pub fn note_certified(&mut self, place: Place) {
        let highest = self.certified.entry(place.view).or_default();
        *highest = place.sequence.max(*highest);
    }

    /// Drops the view changes for views that can no longer start, and the blocks that no new view can need.
    pub fn prune(&mut self, current: &View) {
        if let Some(view) = current.number().checked_sub(1) {
            while let Some(entry) = self.certified.first_entry().filter(|it| *it.key() < view) {
                let sequence = entry.remove();
                self.note_certified(Place { view, sequence });
            }
        }
        self.latest.retain(|_, kept| current.awaits(kept.view));
        for kept in self.latest.values_mut() {
            let highest = self.certified.range(..kept.view).map(|(_, sequence)| *sequence).max();
            let covered = highest.unwrap_or(0).saturating_sub(WINDOW);
            kept.prepared.retain(|prepared| prepared.place.sequence > covered);
        }
        self.blocks.retain(|_, block| block.strong_count() > 0);
    }

    /// Makes the message that starts `view`, once a quorum has sent view changes for it. The view changes for that view
    /// and earlier ones are then dropped.
    pub fn start(&mut self, view: u64, setup: &Setup) -> Option<NewView> {
        let changes = || self.latest.iter().filter(|(_, kept)| kept.view == view);
        let weight: u128 = changes().map(|(id, _)| setup.roster.weight(*id).0).sum();
        if weight < setup.roster.thresholds().quorum().0 {
            return None;
        }
        let stable = changes().map(|(_, kept)| &kept.stable).max_by_key(|it| it.sequence)?;
        // For each sequence number, the latest view in which a block was prepared, and the first sender to show it.
        let mut chosen = BTreeMap::<u64, (Place, &Kept)>::new();
        for (_, kept) in changes() {
            for place in kept.summary.prepared.iter().filter(|it| stable.admits(it.sequence)) {
                if chosen.get(&place.sequence).is_none_or(|(other, _)| other.view < place.view) {
                    chosen.insert(place.sequence, (*place, kept));
                }
            }
        }
        // A block can be missing only if more than f of the weight is faulty. The view then does not start.
        let prepared = chosen.into_values().map(|(place, kept)| kept.certified_at(place));
        let history =
            History { stable: stable.clone(), prepared: prepared.collect::<Option<_>>()? };
        let summaries = changes().map(|(id, kept)| (*id, kept.summary.clone(), kept.signature));
        let start = NewView { view, summaries: summaries.collect(), history };
        self.latest.retain(|_, kept| kept.view > view);
        Some(start)
    }
}

impl SavedViewChanges {
    /// `None` if a block is missing.
    pub fn restore(self) -> Option<ViewChanges> {
        let Self { mut latest, blocks, certified } = self;
        let shared: BTreeMap<_, _> =
            blocks.into_iter().map(|(digest, block)| (digest, Arc::new(block))).collect();
        for prepared in latest.values_mut().flat_map(|kept| &mut kept.prepared) {
            prepared.block = shared.get(&prepared.digest)?.clone();
        }
        let blocks = shared.iter().map(|(digest, block)| (*digest, Arc::downgrade(block)));
        Some(ViewChanges { latest, blocks: blocks.collect(), certified })
    }

    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.blocks.values_mut().for_each(|block| block.visit(visit));
    }
}

impl Kept {
    fn certified_at(&self, place: Place) -> Option<Certified> {
        let prepared = self.prepared.iter().find(|prepared| prepared.place == place)?;
        Some(Certified {
            place,
            block: Block::clone(&prepared.block),
            quorum: prepared.quorum.clone(),
        })
    }
}
