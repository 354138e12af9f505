//! A buffer for the first-round messages of the next few heights.
//!
//! Faster ids may start a height before this one does. Their messages are kept here, within a fixed limit, and given to
//! the [`Height`](crate::height::Height) when it starts.

use std::collections::BTreeMap;

use quit_enhance::{Batch, PermissionedId};
use serde::{Deserialize, Serialize};

use crate::height::Shared;
use crate::message::{Body, Phase};

/// The buffered messages, by height. Each height has at most the leader's proposal, two votes from each id, one
/// verified `Lock` and one verified `Ending`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct FutureHeights(BTreeMap<u64, BTreeMap<Slot, (PermissionedId, Body)>>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Slot {
    Proposal,
    Vote(u8, PermissionedId),
    Lock,
    Ending,
}

impl FutureHeights {
    pub fn keep(&mut self, from: PermissionedId, height: u64, body: Body, shared: &Shared) {
        let slot = match &body {
            Body::Propose(_) | Body::Repropose(_) => Slot::Proposal,
            Body::Vote(phase, ..) => Slot::Vote(*phase as u8, from),
            Body::Lock(..) => Slot::Lock,
            Body::Ending(_) => Slot::Ending,
        };
        let sound = |body: &Body| match body {
            Body::Propose(block) => from == shared.leader(height, 0) && block.is_valid(),
            Body::Repropose(_) => false,
            Body::Vote(..) => true,
            Body::Lock(block, quorum) => {
                shared.referee.check(quorum, Phase::Prevote.topic(height, 0), block.digest())
            }
            Body::Ending(quorum) => {
                shared.referee.check_any(quorum, Phase::Precommit.topic(height, 0))
            }
        };
        let kept = self.0.entry(height).or_default();
        if !kept.contains_key(&slot) && sound(&body) {
            kept.insert(slot, (from, body));
        }
    }

    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.0.values_mut().flat_map(BTreeMap::values_mut).for_each(|(_, body)| body.visit(visit));
    }

    pub fn take(&mut self, height: u64) -> impl Iterator<Item = (PermissionedId, Body)> + use<> {
        self.0.remove(&height).unwrap_or_default().into_values()
    }
}

#[cfg(test)]
mod tests {
    use quit_enhance::parts::{Backlog, Block, Quorum, Referee};
    use quit_enhance::testing::{batch, setup};

    use super::*;
    use crate::Config;

    #[test]
    fn only_the_leader_can_make_it_keep_a_block_and_only_one() {
        let setup = setup(PermissionedId(0), &[1; 4]);
        let (config, referee, backlog) =
            (Config::default(), Referee::new(&setup), Backlog::default());
        let (shared, mut buffer) =
            (Shared { config, setup, referee, backlog }, FutureHeights::default());
        let (block, oversized) =
            (Block(vec![batch(0)]), Block(vec![batch(0); Block::MAX_BATCHES + 1]));
        for from in shared.setup.roster.ids() {
            buffer.keep(from, 2, Body::Lock(block.clone(), Quorum::default()), &shared);
            buffer.keep(from, 2, Body::Ending(Quorum::default()), &shared);
            for block in [&oversized, &block, &Block(vec![batch(1)])] {
                buffer.keep(from, 2, Body::Propose(block.clone()), &shared);
            }
        }
        assert!(buffer.take(2).eq([(shared.leader(2, 0), Body::Propose(block))]));
    }
}
