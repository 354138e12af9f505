//! The entries of a log, and their ids. An entry's id is its leaf hash in the log's Merkle tree.

use alloc::vec::Vec;

use sha2::{Digest as _, Sha256};

use crate::Digest;
use crate::many::{self, Prefix};

/// Whether an entry is a client's or the system's. The kind is the first byte of the entry's Merkle leaf, so no client
/// can forge a system entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Kind {
    /// A client's transaction.
    Client = 0,
    /// An entry of the consensus layer, such as FINISH.
    System = 1,
}

impl Kind {
    pub(crate) fn from_tag(tag: u8) -> Option<Self> {
        [Self::Client, Self::System].into_iter().find(|kind| *kind as u8 == tag)
    }
}

/// A borrowed view of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// Whether the entry is a client's transaction or a system entry.
    pub kind: Kind,
    /// The entry's contents: the bytes of the transaction, or of the system entry.
    pub payload: &'a [u8],
}

impl<'a> Entry<'a> {
    /// A client's transaction.
    pub fn client(payload: &'a [u8]) -> Self {
        Self { kind: Kind::Client, payload }
    }

    /// A system entry.
    pub fn system(payload: &'a [u8]) -> Self {
        Self { kind: Kind::System, payload }
    }

    /// Reads the bytes of a leaf. `None` if they start with no known kind.
    pub fn from_leaf(leaf: &'a [u8]) -> Option<Self> {
        let (tag, payload) = leaf.split_first()?;
        Some(Self { kind: Kind::from_tag(*tag)?, payload })
    }

    /// The bytes that are hashed as this entry's leaf: its kind, then its payload.
    pub fn to_leaf(&self) -> Vec<u8> {
        [&[self.kind as u8], self.payload].concat()
    }

    /// The entry's id, which is its leaf hash.
    pub fn id(&self) -> Digest {
        let hash = Sha256::new_with_prefix([0, self.kind as u8]).chain_update(self.payload);
        Digest(hash.finalize().into())
    }
}

/// The id of each of these entries of one kind, in order.
pub(crate) fn ids_of<T: AsRef<[u8]>>(kind: Kind, payloads: &[T]) -> Vec<Digest> {
    let payloads: Vec<_> = payloads.iter().map(T::as_ref).collect();
    many::hash(Prefix::Leaf(kind as u8), &payloads).into_iter().map(Digest).collect()
}

/// A client's transaction together with its id, so that the id is computed only once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hashed<'a> {
    payload: &'a [u8],
    id: Digest,
}

impl<'a> Hashed<'a> {
    /// Hashes one transaction.
    pub fn new(payload: &'a [u8]) -> Self {
        Self { payload, id: Entry::client(payload).id() }
    }

    /// Hashes many transactions, which is faster than one by one.
    pub fn all<T: AsRef<[u8]>>(payloads: &'a [T]) -> Vec<Self> {
        let pairs = payloads.iter().zip(ids_of(Kind::Client, payloads));
        pairs.map(|(payload, id)| Self { payload: payload.as_ref(), id }).collect()
    }

    /// The client's bytes.
    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }

    /// The transaction's id.
    pub fn id(&self) -> Digest {
        self.id
    }
}

/// Owns clients' transactions together with their ids, so that one thread can hash them and another can batch them.
#[derive(Clone, Debug)]
pub struct HashedList<T> {
    payloads: Vec<T>,
    ids: Vec<Digest>,
}

impl<T: AsRef<[u8]>> HashedList<T> {
    /// Hashes the transactions.
    pub fn new(payloads: Vec<T>) -> Self {
        Self { ids: ids_of(Kind::Client, &payloads), payloads }
    }

    /// Each transaction, in order.
    pub fn iter(&self) -> impl Iterator<Item = Hashed<'_>> {
        let pairs = self.payloads.iter().zip(&self.ids);
        pairs.map(|(payload, id)| Hashed { payload: payload.as_ref(), id: *id })
    }

    /// Gives the transactions back.
    pub fn into_payloads(self) -> Vec<T> {
        self.payloads
    }
}

/// The RFC 6962 hash of a leaf with these bytes.
pub fn leaf_hash(leaf: &[u8]) -> Digest {
    Digest(Sha256::new_with_prefix([0]).chain_update(leaf).finalize().into())
}
