//! The votes, certificates and blocks that the attacks on both reference protocols make up.

use std::collections::{BTreeMap, BTreeSet};

use protocol_kit::internal::random;
use quit_enhance::parts::{Block, Quorum, Topic};
use quit_enhance::{Context, Digest, PermissionedId, Signature};
use rand::{RngExt, seq::IteratorRandom};

use super::{junk, wrapper::Means};

/// A [`Topic`] as a tuple, so that it can be the key of an ordered map.
type TopicKey = (u8, u64, u64);

fn key(Topic(kind, first, second): Topic) -> TopicKey {
    (kind, first, second)
}

/// Tells each id that it votes as that id does.
#[derive(Default)]
pub(super) struct VoteEchoer {
    answered: BTreeSet<(PermissionedId, TopicKey)>,
}

impl VoteEchoer {
    /// This id's signature for the same vote as `voter`'s, unless it has answered `voter` on `topic` before.
    pub fn agree(
        &mut self,
        voter: PermissionedId,
        topic: Topic,
        value: Option<Digest>,
        means: &Means,
    ) -> Option<Signature> {
        let first = self.answered.insert((voter, key(topic)));
        first.then(|| means.setup.keys.sign(&topic.statement(value)))
    }
}

/// Every vote that an id has seen.
#[derive(Default)]
pub(super) struct SeenVotes(BTreeMap<TopicKey, Quorum>);

impl SeenVotes {
    pub fn keep(
        &mut self,
        topic: Topic,
        from: PermissionedId,
        value: Option<Digest>,
        signature: Signature,
    ) {
        let Quorum(votes) = self.0.entry(key(topic)).or_default();
        votes.entry(value).or_default().push((from, signature));
    }

    /// The real votes for `value` on `topic`, whether or not they are a quorum.
    pub fn real(&self, topic: Topic, value: Digest) -> Quorum {
        let votes = self.0.get(&key(topic)).and_then(|votes| votes.0.get(&Some(value)));
        Quorum([(Some(value), votes.cloned().unwrap_or_default())].into())
    }

    /// A block that no correct leader proposed, with a forged quorum for it on `topic`.
    pub fn bogus_block(&self, topic: Topic, means: &mut Means) -> (Block, Quorum) {
        let block = junk_block(means);
        let quorum = self.bogus(topic, block.digest(), means);
        (block, quorum)
    }

    /// A forged quorum for `value` on `topic`, which a protocol accepts only if it omits some check.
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

fn junk_block(means: &mut Means) -> Block {
    Block(vec![junk(0, &mut means.rng)])
}

/// Each id with one of two blocks: `block`, or one with more in it.
pub(super) fn two_faced(block: Block, means: &mut Means) -> Vec<(PermissionedId, Block)> {
    let other = Block([junk_block(means).0, block.0.clone()].concat());
    let blocks = [block, other];
    means.setup.roster.ids().map(|id| (id, blocks[means.rng.random_range(0..2)].clone())).collect()
}

/// Sends `message` to this id and to some of the others.
pub(super) fn tell_some<M: Clone>(message: &M, means: &mut Means, cx: &mut Context<M>) {
    let Means { setup, rng } = means;
    let some = setup.roster.ids().filter(|id| *id == setup.id || rng.random_bool(0.6));
    some.for_each(|id| cx.send(id, message.clone()));
}

/// Every id but this one.
pub(super) fn others(means: &Means) -> impl Iterator<Item = PermissionedId> {
    means.setup.roster.ids().filter(|id| *id != means.setup.id)
}

/// `number` as it is, or ahead by one, by `stride`, or by far more than any run reaches.
pub(super) fn ahead(number: u64, stride: u64, means: &mut Means) -> u64 {
    number.saturating_add(random::pick(&mut means.rng, [0, 1, stride, 1 << 40, u64::MAX]))
}
