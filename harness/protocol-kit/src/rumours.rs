//! The hints of one run, as unhelpful as the contract allows. Until GST they say anything about any id. From then on a
//! correct id is never called silent, while each node still hears anything about the faulty.

use std::time::Duration;

use quit_enhance::PermissionedId;
use rand::RngExt;

use super::trial::Trial;
use crate::internal::random;

/// The most hints that a node gets about one id, apart from the one at GST.
const MAX_HINTS: u32 = 4;

pub(super) struct Hint {
    pub node: usize,
    pub about: PermissionedId,
    pub is_silent: bool,
}

/// Every hint for this many `nodes`, with its time.
pub(super) fn plan(trial: &Trial, nodes: usize) -> Vec<(Duration, Hint)> {
    let (rng, gst) = (&mut random::rng(trial.seed, "rumours", 0), trial.gst());
    let end = gst.max(trial.batches.last().copied().unwrap_or_default()) + trial.delta * 20;
    let share_told = random::pick(rng, [0.0, 0.2, 0.6, 1.0]);
    let mut hints = Vec::new();
    for (node, about) in (0..nodes).flat_map(|node| trial.roster.ids().map(move |id| (node, id))) {
        let is_faulty = trial.faulty[about.index()];
        if !rng.random_bool(share_told) || (!is_faulty && gst.is_zero()) {
            continue;
        }
        for count in 0..rng.random_range(1..=MAX_HINTS) {
            // Half of the first hints come at once, when the first leaders matter.
            let until = if count == 0 && rng.random() {
                Duration::ZERO
            } else if is_faulty {
                end
            } else {
                gst
            };
            let is_silent = count == 0 || rng.random_bool(0.75);
            hints.push((random::up_to(rng, until), Hint { node, about, is_silent }));
        }
        if !is_faulty {
            hints.push((gst, Hint { node, about, is_silent: false }));
        }
    }
    hints
}
