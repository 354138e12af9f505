//! What an id saves, so that a restart need not replay the whole epoch.

use quit_enhance::parts::{Backlog, Herald};
use quit_enhance::{Batch, PermissionedId, SavedState};
use serde::{Deserialize, Serialize};

use crate::{future_heights::FutureHeights, height::Height, message::Message};

/// All of a [`Tendermint`](crate::Tendermint) but its config and its setup.
#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    pub barred: Vec<PermissionedId>,
    pub backlog: Backlog,
    pub height: Height,
    pub future_heights: FutureHeights,
    pub herald: Herald<Message>,
}

impl SavedState for State {
    const VERSION: u32 = 1;

    fn visit_batches(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.backlog.visit(visit);
        self.height.visit(visit);
        self.future_heights.visit(visit);
        self.herald.proofs_mut().for_each(|proof| proof.visit(visit));
    }
}
