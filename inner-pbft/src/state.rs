//! What a replica saves, so that a restart need not replay the whole epoch.

use std::collections::{BTreeMap, BTreeSet};

use quit_enhance::parts::{Backlog, Herald};
use quit_enhance::{Batch, Digest, PermissionedId, SavedState};
use serde::{Deserialize, Serialize};

use crate::{checkpoints::Checkpoints, message::Message, slot::Slot};
use crate::{view::View, view_changes::SavedViewChanges};

/// All of a [`Pbft`](crate::Pbft) but its config and its setup.
#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    pub barred: Vec<PermissionedId>,
    pub backlog: Backlog,
    pub herald: Herald<Message>,
    pub view: View,
    pub view_changes: SavedViewChanges,
    pub checkpoints: Checkpoints,
    pub slots: BTreeMap<u64, Slot>,
    pub executed: u64,
    pub log: Digest,
    pub assigned: u64,
    pub in_flight: BTreeSet<Digest>,
}

impl SavedState for State {
    const VERSION: u32 = 1;

    fn visit_batches(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.backlog.visit(visit);
        self.herald.proofs_mut().for_each(|proof| proof.visit(visit));
        self.view_changes.visit(visit);
        self.slots.values_mut().for_each(|slot| slot.visit(visit));
    }
}
