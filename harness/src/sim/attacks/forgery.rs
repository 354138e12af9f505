//! Certificates and blocks for the attacks on the reference protocols.

use std::collections::BTreeMap;

use quit_enhance::parts::{Block, Quorum, Topic};
use quit_enhance::{Digest, PermissionedId, Signature};
use rand::{RngExt, seq::IteratorRandom};

use super::{junk, wrapper::Means};

/// Every vote that an id has seen.
#[derive(Default)]
pub(super) struct Scrapbook(BTreeMap<(u8, u64, u64), Quorum>);

impl Scrapbook {
    pub fn keep(
        &mut self,
        Topic(kind, first, second): Topic,
        from: PermissionedId,
        value: Option<Digest>,
        signature: Signature,
    ) {
        self.0
            .entry((kind, first, second))
            .or_default()
            .0
            .entry(value)
            .or_default()
            .push((from, signature));
    }

    /// The real votes for `value` on `topic`, whether or not they are a quorum.
    pub fn real(&self, Topic(kind, first, second): Topic, value: Digest) -> Quorum {
        let votes = self.0.get(&(kind, first, second)).and_then(|votes| votes.0.get(&Some(value)));
        Quorum([(Some(value), votes.cloned().unwrap_or_default())].into())
    }

    /// What passes for a quorum for `value` on `topic`, if some check is missing.
    pub fn bogus(&self, topic: Topic, value: Digest, means: &mut Means) -> Quorum {
        let Means { setup, rng } = means;
        let own = setup.keys.sign(&topic.statement(Some(value)));
        let stale = self.0.values().choose(rng).cloned().unwrap_or_default();
        let votes = match rng.random_range(0..5) {
            0 => return stale,
            1 => stale.0.into_values().flatten().collect(),
            2 => setup.roster.ids().map(|id| (id, own)).collect(),
            3 => setup.roster.ids().map(|_| (setup.id, own)).collect(),
            _ => vec![(setup.id, own)],
        };
        Quorum([(Some(value), votes)].into())
    }
}

/// A block that no correct leader proposed.
pub(super) fn junk_block(means: &mut Means) -> Block {
    Block(vec![junk(0, &mut means.rng)])
}

/// Each id with one of two blocks: `block`, or one with more in it.
pub(super) fn two_faced(block: Block, means: &mut Means) -> Vec<(PermissionedId, Block)> {
    let other = Block([junk_block(means).0, block.0.clone()].concat());
    let blocks = [block, other];
    means.setup.roster.ids().map(|id| (id, blocks[means.rng.random_range(0..2)].clone())).collect()
}

/// This id and some of the others.
pub(super) fn some_ids(means: &mut Means) -> Vec<PermissionedId> {
    means
        .setup
        .roster
        .ids()
        .filter(|id| *id == means.setup.id || means.rng.random_bool(0.6))
        .collect()
}
