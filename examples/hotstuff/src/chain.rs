//! The blocks that are not committed yet, and the rule that commits them.
//!
//! [`HotStuff`](crate::HotStuff) adds certificates and blocks to the [`Chain`] as they arrive, and decides what it
//! commits.

use std::collections::BTreeMap;

use quit_enhance::Digest;

use crate::{Block, View};

pub struct Chain {
    /// The digest of the block of each certified view, from the last committed view on.
    certified: BTreeMap<View, Digest>,
    /// The certified blocks that have arrived, and the blocks that this id has voted for.
    blocks: BTreeMap<Digest, Block>,
    committed: View,
}

impl Chain {
    pub fn new() -> Self {
        Self { certified: [(0, Digest::default())].into(), blocks: BTreeMap::new(), committed: 0 }
    }

    pub fn highest(&self) -> View {
        self.certified.last_key_value().map_or(0, |(view, _)| *view)
    }

    pub fn is_certified(&self, view: View) -> bool {
        self.certified.contains_key(&view)
    }

    pub fn lacks_certificate(&self, view: View) -> bool {
        view > self.committed && !self.is_certified(view)
    }

    pub fn certify(&mut self, view: View, digest: Digest) {
        self.certified.insert(view, digest);
    }

    /// Keeps a block if its parent is from an earlier view. Any other block could be its own ancestor.
    pub fn keep(&mut self, block: Block) {
        if block.parent < block.view {
            self.blocks.insert(block.digest(), block);
        }
    }

    /// Keeps a block from anyone, if it is certified.
    pub fn offer(&mut self, block: Block) {
        if block.view > self.committed && self.certified.get(&block.view) == Some(&block.digest()) {
            self.keep(block);
        }
    }

    pub fn block(&self, view: View) -> Option<&Block> {
        self.blocks.get(self.certified.get(&view)?)
    }

    /// The block of `view` and its ancestors, down to the first that is missing or committed.
    pub fn ancestry(&self, view: View) -> impl Iterator<Item = &Block> {
        std::iter::successors(self.block(view), |block| self.block(block.parent))
    }

    /// The two-chain rule: a block with a certified child in the very next view is committed, and its
    /// ancestors with it. Returns the newly committed blocks, oldest first, once all of them are here.
    pub fn commit(&mut self) -> Vec<Block> {
        let children = self.certified.keys().rev().filter_map(|view| self.block(*view));
        let chain = children
            .filter(|child| child.view == child.parent + 1)
            .map(|child| self.ancestry(child.parent).collect::<Vec<_>>())
            .find(|chain| chain.last().is_some_and(|oldest| oldest.parent == self.committed));
        let chain: Vec<Block> = chain.into_iter().flatten().rev().cloned().collect();
        if let Some(newest) = chain.last() {
            self.committed = newest.view;
            self.certified.retain(|view, _| *view >= newest.view);
            self.blocks.retain(|_, block| block.view > newest.view);
        }
        chain
    }
}
