//! Batches: the unit that a consensus protocol orders.
//!
//! A [`BatchBuilder`] collects transactions and seals them into a [`Batch`]. The batch keeps its encoding and its
//! entries' ids, so it can be sent, stored and appended to a log without being hashed again.

use alloc::{sync::Arc, vec::Vec};
use core::{fmt, ops::Range};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Digest, Entry, Hashed, Hasher, Kind, entry::ids_of};

const VERSION: u8 = 1;
/// The size of an encoded batch's header, which holds the version, the kind and the anchor.
const HEADER_SIZE: usize = 10;
/// The size of the length that precedes each payload in an encoded batch.
const LENGTH_PREFIX_SIZE: usize = 4;
/// What a batch costs in memory besides its entries, rounded up.
const BATCH_OVERHEAD: usize = 128;
/// What an entry costs besides its payload: its length and its id.
const ENTRY_OVERHEAD: usize = LENGTH_PREFIX_SIZE + size_of::<Digest>();

/// Why bytes cannot be, or be added to, a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BatchError {
    /// The batch would have this size, which is over [`Batch::MAX_SIZE`]. Start another batch, or send less.
    #[error("a batch of size {0} is over the limit of {max}", max = Batch::MAX_SIZE)]
    TooLarge(usize),
    /// The bytes come from another version of the format.
    #[error("batch format version {0} is unknown")]
    Version(u8),
    /// The bytes are not a valid batch.
    #[error("malformed batch: {0}")]
    Malformed(&'static str),
}

/// Client transactions, or one system entry. Cloning shares the contents, and every hash is
/// computed once. The default is the empty batch.
///
/// The encoding is a version byte (1), the [`Kind`], the anchor in eight bytes, then each payload
/// after its length in four bytes; numbers are big-endian. The empty batch is no bytes at all.
#[derive(Clone, Default)]
pub struct Batch(Option<Arc<Contents>>);

struct Contents {
    kind: Kind,
    anchor: u64,
    digest: Digest,
    ids: Vec<Digest>,
    /// The length of each payload. They are kept here because reading them from `encoded` would cost a cache miss for
    /// every entry.
    lengths: Vec<u32>,
    encoded: Arc<[u8]>,
}

impl Batch {
    /// The limit on [`size`](Self::size).
    pub const MAX_SIZE: usize = 1 << 20;
    /// The longest payload that fits a batch.
    pub const MAX_PAYLOAD: usize = Self::MAX_SIZE - BATCH_OVERHEAD - ENTRY_OVERHEAD;

    /// Seals client transactions into a batch with this [`anchor`](Self::anchor).
    pub fn of_transactions<T: AsRef<[u8]>>(
        anchor: u64,
        transactions: impl IntoIterator<Item = T>,
    ) -> Result<Self, BatchError> {
        let mut builder = BatchBuilder::new();
        for transaction in transactions {
            builder.push(Hashed::new(transaction.as_ref()))?;
        }
        Ok(builder.seal(anchor))
    }

    /// A batch of one system entry.
    pub fn of_system_entry(payload: &[u8]) -> Result<Self, BatchError> {
        let mut builder = BatchBuilder { kind: Kind::System, ..BatchBuilder::new() };
        checked_size_with(builder.size(), payload)?;
        builder.append(Entry::system(payload).id(), payload);
        Ok(builder.seal(0))
    }

    /// Reads and hashes an encoded batch.
    pub fn decode(encoded: Arc<[u8]>) -> Result<Self, BatchError> {
        if encoded.is_empty() {
            return Ok(Self::default());
        }
        let (&[version, tag, anchor @ ..], mut rest) =
            encoded
                .split_first_chunk::<HEADER_SIZE>()
                .ok_or(BatchError::Malformed("short header"))?;
        if version != VERSION {
            return Err(BatchError::Version(version));
        }
        let kind = Kind::from_tag(tag).ok_or(BatchError::Malformed("unknown kind"))?;
        let (mut payloads, mut size) = (Vec::new(), BATCH_OVERHEAD);
        while !rest.is_empty() {
            let payload = take_payload(&mut rest).ok_or(BatchError::Malformed("short entry"))?;
            size = checked_size_with(size, payload)?;
            payloads.push(payload);
        }
        if payloads.is_empty() || (kind == Kind::System && payloads.len() > 1) {
            return Err(BatchError::Malformed("wrong number of entries"));
        }
        let ids = ids_of(kind, &payloads);
        let lengths = payloads.iter().map(|payload| payload.len() as u32).collect();
        Ok(Self::assemble(kind, u64::from_be_bytes(anchor), (ids, lengths), encoded))
    }

    fn assemble(
        kind: Kind,
        anchor: u64,
        (ids, lengths): (Vec<Digest>, Vec<u32>),
        encoded: Arc<[u8]>,
    ) -> Self {
        let digest = Hasher::new("batch").number(anchor).digests(&ids).finish();
        Self(Some(Arc::new(Contents { kind, anchor, digest, ids, lengths, encoded })))
    }

    /// The encoded batch, shared rather than copied.
    pub fn encode(&self) -> Arc<[u8]> {
        self.0.as_ref().map_or_else(Arc::default, |contents| contents.encoded.clone())
    }

    /// The digest that identifies the batch. It covers the anchor and the entries, and is all zeros for the empty
    /// batch.
    pub fn digest(&self) -> Digest {
        self.0.as_ref().map_or_else(Digest::default, |contents| contents.digest)
    }

    /// The kind that all the batch's entries share: client or system.
    pub fn kind(&self) -> Kind {
        self.0.as_ref().map_or(Kind::Client, |contents| contents.kind)
    }

    /// The length of the log when this batch was sealed. The sealer checked that none of the batch's transactions was
    /// in that log, so a filter with limited memory needs to look for repeats only after this position.
    pub fn anchor(&self) -> u64 {
        self.0.as_ref().map_or(0, |contents| contents.anchor)
    }

    /// The id of each entry.
    pub fn ids(&self) -> &[Digest] {
        self.0.as_ref().map_or(&[], |contents| &contents.ids)
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.ids().len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Roughly the memory that the batch takes, in bytes. It is more than the length of its encoding.
    pub fn size(&self) -> usize {
        BATCH_OVERHEAD + self.body().len() + size_of_val(self.ids())
    }

    /// The entries, in order.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let (kind, mut rest) = (self.kind(), self.body());
        let lengths = self.0.as_ref().map_or(&[][..], |contents| &contents.lengths);
        lengths.iter().map(move |len| {
            let payload;
            (payload, rest) = rest[LENGTH_PREFIX_SIZE..].split_at(*len as usize);
            Entry { kind, payload }
        })
    }

    /// Where each entry's payload lies in the [encoding](Self::encode).
    pub(crate) fn payload_ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.entries().scan(HEADER_SIZE, |end, entry| {
            let start = *end + LENGTH_PREFIX_SIZE;
            *end = start + entry.payload.len();
            Some(start..*end)
        })
    }

    /// The entries that `keep` accepts, under a new anchor. No entry is hashed again, and nothing
    /// is copied if nothing changes.
    pub fn filter(&self, anchor: u64, mut keep: impl FnMut(&Digest, Entry<'_>) -> bool) -> Self {
        let entries = || self.ids().iter().zip(self.entries());
        let kept: Vec<bool> = entries().map(|(id, entry)| keep(id, entry)).collect();
        if anchor == self.anchor() && !kept.contains(&false) {
            return self.clone();
        }
        let mut builder = BatchBuilder { kind: self.kind(), ..BatchBuilder::new() };
        for ((id, entry), _) in entries().zip(kept).filter(|(_, kept)| *kept) {
            builder.append(*id, entry.payload);
        }
        builder.seal(anchor)
    }

    fn body(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], |contents| &contents.encoded[HEADER_SIZE..])
    }
}

fn take_payload<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (len, tail) = rest.split_first_chunk::<LENGTH_PREFIX_SIZE>()?;
    let (payload, tail) = tail.split_at_checked(u32::from_be_bytes(*len) as usize)?;
    *rest = tail;
    Some(payload)
}

fn checked_size_with(size: usize, payload: &[u8]) -> Result<usize, BatchError> {
    let size = size + ENTRY_OVERHEAD + payload.len();
    if size <= Batch::MAX_SIZE { Ok(size) } else { Err(BatchError::TooLarge(size)) }
}

impl PartialEq for Batch {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl Eq for Batch {}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Batch({:?}, {} {:?})", self.digest(), self.len(), self.kind())
    }
}

impl Serialize for Batch {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        crate::bytes::serialize(&self.0.as_ref().map_or(&[][..], |c| &c.encoded), out)
    }
}

impl<'de> Deserialize<'de> for Batch {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::decode(crate::bytes::deserialize(input)?).map_err(serde::de::Error::custom)
    }
}

/// Collects client transactions into a [`Batch`].
#[derive(Debug)]
pub struct BatchBuilder {
    kind: Kind,
    ids: Vec<Digest>,
    lengths: Vec<u32>,
    encoded: Vec<u8>,
}

impl Default for BatchBuilder {
    fn default() -> Self {
        Self::new()
    }
}

impl BatchBuilder {
    /// An empty builder.
    pub fn new() -> Self {
        Self {
            kind: Kind::Client,
            ids: Vec::new(),
            lengths: Vec::new(),
            encoded: alloc::vec![0; HEADER_SIZE],
        }
    }

    /// Adds a transaction. On an error nothing changes.
    pub fn push(&mut self, transaction: Hashed<'_>) -> Result<(), BatchError> {
        checked_size_with(self.size(), transaction.payload())?;
        self.append(transaction.id(), transaction.payload());
        Ok(())
    }

    fn append(&mut self, id: Digest, payload: &[u8]) {
        self.ids.push(id);
        self.lengths.push(payload.len() as u32);
        self.encoded.extend((payload.len() as u32).to_be_bytes());
        self.encoded.extend_from_slice(payload);
    }

    /// Whether nothing has been added.
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    /// The [`Batch::size`] of what has been added.
    pub fn size(&self) -> usize {
        BATCH_OVERHEAD + self.encoded.len() - HEADER_SIZE + size_of_val(self.ids.as_slice())
    }

    /// Makes a batch of what has been added, with this `anchor`. The builder is left empty, and keeps its buffers for
    /// the next batch.
    pub fn seal(&mut self, anchor: u64) -> Batch {
        if self.is_empty() {
            return Batch::default();
        }
        self.encoded[..2].copy_from_slice(&[VERSION, self.kind as u8]);
        self.encoded[2..HEADER_SIZE].copy_from_slice(&anchor.to_be_bytes());
        let encoded = self.encoded.as_slice().into();
        self.encoded.truncate(HEADER_SIZE);
        let entries = (self.ids.clone(), self.lengths.clone());
        self.ids.clear();
        self.lengths.clear();
        Batch::assemble(self.kind, anchor, entries, encoded)
    }
}
