//! A whole log in memory, with the paper's operations on logs: `extends`, `consistent` and prefixes.
//!
//! A validator does not keep a whole log in memory. It needs only a [`Frontier`](crate::Frontier).

use alloc::{sync::Arc, vec::Vec};
use core::{fmt, ops::Range};

use crate::{Batch, Entry, Head, Kind, Position, Tree};

/// An ordered list of entries, held in memory with its Merkle tree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Log {
    entries: Vec<Stored>,
    tree: Tree,
}

/// An entry whose payload lies in a buffer, which the other entries of its batch may share.
#[derive(Clone)]
struct Stored {
    kind: Kind,
    buffer: Arc<[u8]>,
    payload: Range<usize>,
}

impl PartialEq for Stored {
    fn eq(&self, other: &Self) -> bool {
        view(self) == view(other)
    }
}

impl Eq for Stored {}

impl fmt::Debug for Stored {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        view(self).fmt(f)
    }
}

impl Log {
    /// The empty log.
    pub fn new() -> Self {
        Self::default()
    }

    /// Appends an entry.
    pub fn push(&mut self, entry: Entry<'_>) {
        self.tree.push(entry.id());
        let Entry { kind, payload } = entry;
        self.entries.push(Stored { kind, buffer: payload.into(), payload: 0..payload.len() });
    }

    /// Appends the entries of `batch`. They share its memory, and are not hashed again.
    pub fn push_batch(&mut self, batch: &Batch) {
        let (kind, buffer) = (batch.kind(), batch.encode());
        for (id, payload) in batch.ids().iter().zip(batch.payload_ranges()) {
            self.tree.push(*id);
            self.entries.push(Stored { kind, buffer: buffer.clone(), payload });
        }
    }

    /// The number of entries: the paper's `length`.
    #[doc(alias = "length")]
    pub fn len(&self) -> u64 {
        self.tree.len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The entry at `position`: the paper's `L[position + 1]`.
    pub fn get(&self, position: Position) -> Option<Entry<'_>> {
        self.entries.get(usize::try_from(position.0).ok()?).map(view)
    }

    /// The entries, in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> + ExactSizeIterator {
        self.entries.iter().map(view)
    }

    /// The log's length and root, which identify it.
    pub fn head(&self) -> Head {
        self.tree.head()
    }

    /// The Merkle tree, which makes proofs.
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Whether `other` is a prefix of this log. Every log extends itself.
    #[must_use]
    pub fn extends(&self, other: &Self) -> bool {
        self.tree.common_len(&other.tree) == other.len()
    }

    /// Whether one of the logs extends the other.
    #[must_use]
    pub fn consistent(&self, other: &Self) -> bool {
        self.extends(other) || other.extends(self)
    }

    /// The first `len` entries, if there are that many.
    pub fn prefix(&self, len: u64) -> Option<Self> {
        (len <= self.len()).then(|| self.cut(len as usize))
    }

    /// The longest log that both this one and `other` extend.
    pub fn common_prefix(&self, other: &Self) -> Self {
        self.cut(self.tree.common_len(&other.tree) as usize)
    }

    fn cut(&self, len: usize) -> Self {
        let tree = self.tree.ids()[..len].iter().copied().collect();
        Self { entries: self.entries[..len].to_vec(), tree }
    }
}

fn view(Stored { kind, buffer, payload }: &Stored) -> Entry<'_> {
    Entry { kind: *kind, payload: &buffer[payload.clone()] }
}

impl<'a> FromIterator<Entry<'a>> for Log {
    fn from_iter<I: IntoIterator<Item = Entry<'a>>>(entries: I) -> Self {
        let mut log = Self::new();
        entries.into_iter().for_each(|entry| log.push(entry));
        log
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pushing_a_batch_is_like_pushing_its_entries_but_copies_nothing() {
        let clients = Batch::of_transactions(3, ["one", "", "three"]).unwrap();
        let batches = [clients, Batch::default(), Batch::of_system_entry(b"four").unwrap()];
        let mut log = Log::new();
        batches.iter().for_each(|batch| log.push_batch(batch));
        let entries = || batches.iter().flat_map(Batch::entries);
        assert_eq!(log, entries().collect());
        assert!(log.iter().zip(entries()).all(|(a, b)| core::ptr::eq(a.payload, b.payload)));
    }
}
