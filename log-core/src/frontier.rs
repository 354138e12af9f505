//! Appending to a Merkle log in logarithmic memory.
//!
//! A [`Frontier`] is enough to append entries and get the log's [`Head`]. Use a [`Tree`](crate::Tree) to make proofs
//! about any entry.

use alloc::vec::Vec;
use core::{fmt, ops::Range};

use serde::{Deserialize, Serialize};

use crate::many::{self, Prefix};
use crate::proof::{inclusion_path, split};
use crate::{Digest, InclusionProof};

/// `extend` appends this many ids at a time, which bounds its memory.
const EXTEND_CHUNK: usize = 1024;

/// The place of an entry in a log, from zero. (The paper counts from one.)
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position(pub u64);

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A log's length and Merkle root, which identify it: two logs are equal exactly when their heads are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Head {
    /// The number of entries.
    pub len: u64,
    /// The RFC 6962 Merkle root of the entries.
    pub root: Digest,
}

impl Head {
    /// The head of the log with no entries.
    pub fn empty() -> Self {
        Frontier::new().head()
    }
}

/// The right edge of a Merkle tree, which is all that is needed to append to it. It holds one hash for each set bit of
/// the length.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Frontier {
    len: u64,
    /// The *peaks*: the roots of the perfect subtrees that make up the log, largest first.
    peaks: Vec<Digest>,
}

#[derive(Deserialize)]
struct Unchecked {
    len: u64,
    peaks: Vec<Digest>,
}

impl TryFrom<Unchecked> for Frontier {
    type Error = &'static str;

    fn try_from(Unchecked { len, peaks }: Unchecked) -> Result<Self, Self::Error> {
        if len > u64::MAX / 2 || peaks.len() != len.count_ones() as usize {
            return Err("the frontier's hashes do not match its length");
        }
        Ok(Self { len, peaks })
    }
}

impl Frontier {
    /// The frontier of the empty log.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of entries.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Appends the entry with this id.
    pub fn push(&mut self, id: Digest) {
        let kept = self.peaks.len() - self.len.trailing_ones() as usize;
        let peak = self.peaks.drain(kept..).rfold(id, |right, left| Digest::of_node(&left, &right));
        self.peaks.push(peak);
        self.len += 1;
    }

    /// Appends the ids in `level`. It builds the tree one level at a time, so that many nodes can be hashed at once.
    fn append(&mut self, mut level: Vec<[u8; 32]>) {
        let (mut before, mut lower_peaks) = (self.len, Vec::new());
        self.len += level.len() as u64;
        while !level.is_empty() {
            level.splice(..0, self.peaks.pop_if(|_| before % 2 == 1).map(|peak| peak.0));
            let odd = level.len() % 2 == 1;
            lower_peaks.extend(level.pop_if(|_| odd).map(Digest));
            let children: Vec<_> = level.chunks(2).map(<[_]>::as_flattened).collect();
            level = many::hash(Prefix::Node, &children);
            before /= 2;
        }
        self.peaks.extend(lower_peaks.into_iter().rev());
    }

    /// Proves the entry at `position` in the log that is this one followed by `ids`. `None` unless that entry is one of
    /// `ids`.
    pub fn prove_inclusion(&self, ids: &[Digest], position: Position) -> Option<InclusionProof> {
        let len = self.len + ids.len() as u64;
        (self.len..len).contains(&position.0).then(|| {
            let path = inclusion_path(position.0, len).into_iter().map(|node| self.root(ids, node));
            InclusionProof { position, path: path.collect() }
        })
    }

    /// The root of one of the [subtrees](crate::ConsistencyProof::subtrees) of the log that is this one followed by
    /// `ids`. `None` unless the range can be a subtree, and either its last entry is one of `ids` or it is
    /// one of the largest perfect subtrees that make up this log.
    pub fn subtree_root(&self, ids: &[Digest], subtree: Range<u64>) -> Option<Digest> {
        let width = subtree.end.checked_sub(subtree.start)?.checked_next_power_of_two()?;
        let ends_in_ids = subtree.end > self.len && subtree.end - self.len <= ids.len() as u64;
        let is_subtree = !subtree.is_empty() && subtree.start.is_multiple_of(width);
        let is_peak = subtree.end - subtree.start == width
            && self.len & width != 0
            && subtree.end == self.len & !(width - 1);
        ((ends_in_ids || is_peak) && is_subtree).then(|| self.root(ids, subtree))
    }

    /// The root of a subtree of the log that is this one followed by `ids`. A subtree that ends before `ids` must be
    /// one of the peaks.
    fn root(&self, ids: &[Digest], node: Range<u64>) -> Digest {
        if node.end <= self.len {
            self.peaks[node.start.count_ones() as usize]
        } else if node.end - node.start == 1 {
            ids[(node.start - self.len) as usize]
        } else {
            let middle = split(&node);
            Digest::of_node(&self.root(ids, node.start..middle), &self.root(ids, middle..node.end))
        }
    }

    /// The head of the log so far.
    pub fn head(&self) -> Head {
        let peaks = self.peaks.iter().rev().copied();
        let root = peaks.reduce(|right, left| Digest::of_node(&left, &right));
        Head { len: self.len, root: root.unwrap_or_else(Digest::of_nothing) }
    }
}

impl Extend<Digest> for Frontier {
    fn extend<I: IntoIterator<Item = Digest>>(&mut self, ids: I) {
        let mut ids = ids.into_iter();
        loop {
            let run: Vec<_> = ids.by_ref().take(EXTEND_CHUNK).map(|id| id.0).collect();
            let last = run.len() < EXTEND_CHUNK;
            self.append(run);
            if last {
                return;
            }
        }
    }
}
