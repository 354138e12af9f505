//! Pairs of checkpoints that no correct validator signs both of.
//!
//! This module compares only the checkpoints. [`Evidence`](crate::Evidence) adds the signatures that prove who signed
//! them.

use log_core::{ConsistencyProof, Head, Tree};
use serde::{Deserialize, Serialize};

use crate::Checkpoint;

/// How two checkpoints of one epoch contradict each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Conflict {
    /// The logs have the same length but different roots.
    TwoRoots,
    /// Both checkpoints close the epoch, and they differ.
    TwoClosings,
    /// One checkpoint comes after the other, although the other closes the epoch.
    PastClosing,
    /// The longer log does not extend the shorter, as a [`Witness`] shows.
    NotExtended,
    /// The checkpoints differ but have the same sequence number, or the one with the later number has the shorter log.
    Numbering,
}

/// Proves what the longer of two logs was at the length of the shorter. Its size is logarithmic in the log's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witness {
    /// The head of the longer log at the length of the shorter.
    pub prefix: Head,
    /// The proof that the longer log extends `prefix`.
    pub proof: ConsistencyProof,
}

impl Witness {
    /// Makes the witness of what the log in `longer` was at `len` entries. `None` if it has fewer entries.
    pub fn new(longer: &Tree, len: u64) -> Option<Self> {
        Some(Self { prefix: longer.head_at(len)?, proof: longer.prove_consistency(len)? })
    }
}

impl Conflict {
    /// How `a` and `b` conflict, if that can be shown. Their order does not matter. A `witness` is needed only to show
    /// [`NotExtended`](Self::NotExtended): the logs differ in both length and sequence, and the shorter does not close
    /// the epoch.
    pub fn between(a: &Checkpoint, b: &Checkpoint, witness: Option<&Witness>) -> Option<Self> {
        let order = |checkpoint: &Checkpoint| (checkpoint.head.len, checkpoint.sequence);
        let (first, second) = if order(a) <= order(b) { (a, b) } else { (b, a) };
        let refutes = |Witness { prefix, proof }: &Witness| {
            prefix.len == first.head.len
                && *prefix != first.head
                && proof.verify(prefix, &second.head).is_ok()
        };
        if a == b || a.epoch != b.epoch {
            None
        } else if first.head.len == second.head.len && first.head != second.head {
            Some(Self::TwoRoots)
        } else if first.completed() && second.completed() {
            Some(Self::TwoClosings)
        } else if first.completed() && order(first) < order(second) {
            Some(Self::PastClosing)
        } else if witness.is_some_and(refutes) {
            Some(Self::NotExtended)
        } else {
            (first.sequence >= second.sequence).then_some(Self::Numbering)
        }
    }
}
