//! Proofs about logs that are checked against heads alone.
//!
//! A [`Tree`](crate::Tree) makes these proofs. Inclusion and consistency proofs follow RFC 6962.

use alloc::vec::Vec;
use core::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Digest, Head, Position};

/// Why a proof does not show what it claims.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    /// The position, or the earlier log, reaches past the end of the log.
    #[error("the proof is about entry {position}, but the log has {len} entries")]
    OutOfRange {
        /// The position that is past the end of the log.
        position: Position,
        /// The log's length.
        len: u64,
    },
    /// The proof has too many or too few hashes for these lengths.
    #[error("the proof has {found} hashes where {expected} belong")]
    WrongLength {
        /// How many hashes the proof should have.
        expected: usize,
        /// How many hashes the proof has.
        found: usize,
    },
    /// The proof's hashes lead to a root other than the head's.
    #[error("the proof leads to root {found}, not {expected}")]
    WrongRoot {
        /// The head's root.
        expected: Digest,
        /// The root that the proof gives.
        found: Digest,
    },
    /// A divergence proof shows the same entry in both logs.
    #[error("both logs hold the same entry at {0}")]
    SameEntry(Position),
}

/// Walks down a tree of `len` leaves towards the leaf at `position`, until `stop` accepts a subtree. Returns that
/// subtree and the siblings that were passed, lowest first.
fn descend(
    position: u64,
    len: u64,
    stop: impl Fn(&Range<u64>) -> bool,
) -> (Range<u64>, Vec<Range<u64>>) {
    let (mut node, mut siblings) = (0..len, Vec::new());
    while !stop(&node) {
        let middle = split(&node);
        if position < middle {
            siblings.push(middle..node.end);
            node.end = middle;
        } else {
            siblings.push(node.start..middle);
            node.start = middle;
        }
    }
    siblings.reverse();
    (node, siblings)
}

/// Where RFC 6962 splits a subtree of two or more leaves.
pub(crate) fn split(node: &Range<u64>) -> u64 {
    node.start + (1 << (node.end - node.start - 1).ilog2())
}

/// The subtrees whose roots prove inclusion, for `position < len`.
pub(crate) fn inclusion_path(position: u64, len: u64) -> Vec<Range<u64>> {
    descend(position, len, |node| node.end - node.start == 1).1
}

/// The subtrees whose roots prove consistency, for `0 < earlier <= len`: the highest one that ends
/// where the earlier log does, and the siblings above it.
fn consistency_path(earlier: u64, len: u64) -> (Range<u64>, Vec<Range<u64>>) {
    descend(earlier - 1, len, |node| node.end == earlier)
}

fn expect_length(expected: usize, found: usize) -> Result<(), ProofError> {
    if expected == found { Ok(()) } else { Err(ProofError::WrongLength { expected, found }) }
}

fn expect_root(expected: Digest, found: Digest) -> Result<(), ProofError> {
    if expected == found { Ok(()) } else { Err(ProofError::WrongRoot { expected, found }) }
}

/// Shows that a log holds an entry at a position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InclusionProof {
    /// Where the entry is.
    pub position: Position,
    /// The RFC 6962 audit path.
    pub path: Vec<Digest>,
}

impl InclusionProof {
    /// Checks that the entry with this `id` is in the log that `head` names.
    pub fn verify(&self, id: &Digest, head: &Head) -> Result<(), ProofError> {
        let Position(position) = self.position;
        if position >= head.len {
            return Err(ProofError::OutOfRange { position: self.position, len: head.len });
        }
        let siblings = inclusion_path(position, head.len);
        expect_length(siblings.len(), self.path.len())?;
        let root = siblings.iter().zip(&self.path).fold(*id, |node, (range, sibling)| {
            if range.start < position {
                Digest::of_node(sibling, &node)
            } else {
                Digest::of_node(&node, sibling)
            }
        });
        expect_root(head.root, root)
    }
}

/// Shows that one log extends another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConsistencyProof {
    /// The RFC 6962 consistency path. It is empty if the earlier log is empty or the same.
    pub path: Vec<Digest>,
}

impl ConsistencyProof {
    /// The subtrees, as ranges of entries, whose roots make up the proof that a log of `later` entries extends its
    /// first `earlier` entries. With them a store can make a proof without a whole [`Tree`](crate::Tree). `None` if
    /// `earlier` is greater than `later`.
    pub fn subtrees(earlier: u64, later: u64) -> Option<Vec<Range<u64>>> {
        if earlier == 0 || earlier > later {
            return (earlier == 0).then(Vec::new);
        }
        let (shared, siblings) = consistency_path(earlier, later);
        Some((shared.start > 0).then_some(shared).into_iter().chain(siblings).collect())
    }

    /// Checks that `later` extends `earlier`.
    pub fn verify(&self, earlier: &Head, later: &Head) -> Result<(), ProofError> {
        if earlier.len > later.len {
            let position = Position(earlier.len - 1);
            return Err(ProofError::OutOfRange { position, len: later.len });
        }
        if earlier.len == 0 {
            expect_length(0, self.path.len())?;
            expect_root(earlier.root, Digest::of_nothing())?;
            return if later.len == 0 { expect_root(later.root, earlier.root) } else { Ok(()) };
        }
        let (shared, siblings) = consistency_path(earlier.len, later.len);
        // The proof starts with the root of `shared`, the last subtree of the earlier log, so `carried` is 1. But if
        // that subtree starts at zero it is the whole earlier log, whose root the verifier has, so the proof leaves it
        // out.
        let carried = usize::from(shared.start > 0);
        expect_length(siblings.len() + carried, self.path.len())?;
        let (first, path) = self.path.split_at(carried);
        let mut old = *first.first().unwrap_or(&earlier.root);
        let mut new = old;
        for (range, sibling) in siblings.iter().zip(path) {
            if range.start < shared.start {
                old = Digest::of_node(sibling, &old);
                new = Digest::of_node(sibling, &new);
            } else {
                new = Digest::of_node(&new, sibling);
            }
        }
        expect_root(earlier.root, old)?;
        expect_root(later.root, new)
    }
}

/// Shows that two logs are inconsistent: they hold different entries at one position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DivergenceProof {
    /// Where the logs differ.
    pub position: Position,
    /// The id of each log's entry at `position`.
    pub ids: [Digest; 2],
    /// The RFC 6962 audit path of that entry in each log.
    pub paths: [Vec<Digest>; 2],
}

impl DivergenceProof {
    /// Checks that the two logs, in the proof's order, are inconsistent.
    pub fn verify(&self, first: &Head, second: &Head) -> Result<(), ProofError> {
        if self.ids[0] == self.ids[1] {
            return Err(ProofError::SameEntry(self.position));
        }
        [first, second].into_iter().enumerate().try_for_each(|(side, head)| {
            let proof = InclusionProof { position: self.position, path: self.paths[side].clone() };
            proof.verify(&self.ids[side], head)
        })
    }
}
