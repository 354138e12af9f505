//! A whole Merkle tree in memory, from which proofs are made.
//!
//! The proofs are verified by the types in [`proof`](crate::proof). A [`Frontier`](crate::Frontier) is the small
//! alternative, for a caller that only appends.

use alloc::vec::Vec;
use core::ops::Range;

use crate::proof::{inclusion_path, split};
use crate::{ConsistencyProof, Digest, DivergenceProof, Head, InclusionProof, Position};

/// An RFC 6962 tree over entry ids. It takes 64 bytes for each entry.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tree {
    /// `levels[k][i]` is the root of the `i`th perfect subtree with 2^k leaves.
    levels: Vec<Vec<Digest>>,
}

impl Tree {
    /// The empty tree.
    pub fn new() -> Self {
        Self::default()
    }

    /// The entry ids, in order.
    pub fn ids(&self) -> &[Digest] {
        self.levels.first().map_or(&[], Vec::as_slice)
    }

    /// The number of entries.
    pub fn len(&self) -> u64 {
        self.ids().len() as u64
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.levels.is_empty()
    }

    /// Appends the entry with this id.
    pub fn push(&mut self, id: Digest) {
        let mut node = id;
        for level in &mut self.levels {
            level.push(node);
            match level.as_slice() {
                [.., left, right] if level.len() % 2 == 0 => node = Digest::of_node(left, right),
                _ => return,
            }
        }
        self.levels.push(alloc::vec![node]);
    }

    /// The head of the whole log.
    pub fn head(&self) -> Head {
        Head { len: self.len(), root: self.root(0..self.len()) }
    }

    /// The head of the first `len` entries, if there are that many.
    pub fn head_at(&self, len: u64) -> Option<Head> {
        (len <= self.len()).then(|| Head { len, root: self.root(0..len) })
    }

    /// The length of the common prefix of this log and `other`, found in logarithmically many comparisons.
    pub(crate) fn common_len(&self, other: &Self) -> u64 {
        let mut len = 0;
        for (height, (ours, theirs)) in self.levels.iter().zip(&other.levels).enumerate().rev() {
            let index = len >> height;
            if ours.get(index).is_some_and(|node| theirs.get(index) == Some(node)) {
                len += 1 << height;
            }
        }
        len as u64
    }

    /// Proves the entry at `position`, if there is one.
    pub fn prove_inclusion(&self, position: Position) -> Option<InclusionProof> {
        (position.0 < self.len()).then(|| InclusionProof { position, path: self.audit(position) })
    }

    /// Proves that the log extends its first `earlier` entries, if there are that many.
    pub fn prove_consistency(&self, earlier: u64) -> Option<ConsistencyProof> {
        let nodes = ConsistencyProof::subtrees(earlier, self.len())?;
        Some(ConsistencyProof { path: nodes.into_iter().map(|node| self.root(node)).collect() })
    }

    /// Proves the first difference between the logs. `None` if they are consistent.
    pub fn prove_divergence(&self, other: &Self) -> Option<DivergenceProof> {
        let position = Position(self.common_len(other));
        let index = position.0 as usize;
        let ids = [*self.ids().get(index)?, *other.ids().get(index)?];
        Some(DivergenceProof {
            position,
            ids,
            paths: [self.audit(position), other.audit(position)],
        })
    }

    fn audit(&self, position: Position) -> Vec<Digest> {
        inclusion_path(position.0, self.len()).into_iter().map(|node| self.root(node)).collect()
    }

    /// The Merkle root of the entries in `node`. The range must be a subtree in the tree of this log or of a prefix of
    /// it.
    fn root(&self, node: Range<u64>) -> Digest {
        let size = node.end - node.start;
        if size == 0 {
            Digest::of_nothing()
        } else if size.is_power_of_two() {
            self.levels[size.ilog2() as usize][(node.start / size) as usize]
        } else {
            let middle = split(&node);
            Digest::of_node(&self.root(node.start..middle), &self.root(middle..node.end))
        }
    }
}

impl FromIterator<Digest> for Tree {
    fn from_iter<I: IntoIterator<Item = Digest>>(ids: I) -> Self {
        let mut tree = Self::new();
        ids.into_iter().for_each(|id| tree.push(id));
        tree
    }
}
