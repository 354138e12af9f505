//! Segments: the unit in which the log is certified, stored, and served to peers that catch up.
//!
//! A draft becomes a segment when its checkpoint gets a final certificate.

use certify::{Certificate, Sequence};
use log_core::{Batch, Digest, Entry};
use serde::{Deserialize, Serialize};

/// The entries between one checkpoint and the next, with the certificate of the later one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    /// The certificate for the log that ends with these entries.
    pub certificate: Certificate,
    /// The entries. There are none if all that was decided was filtered out.
    pub batches: Vec<Batch>,
}

impl Segment {
    /// The limit on the total [`Batch::size`] of a segment's batches. A larger decision is split.
    pub const MAX_SIZE: usize = 4 * Batch::MAX_SIZE;

    /// The number of its checkpoint.
    pub fn sequence(&self) -> Sequence {
        self.certificate.checkpoint().sequence
    }

    /// The id of each entry.
    pub fn ids(&self) -> impl Iterator<Item = Digest> {
        self.batches.iter().flat_map(Batch::ids).copied()
    }

    /// The entries.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.batches.iter().flat_map(Batch::entries)
    }

    /// Whether the segment is within the size limit and has no empty batch. A peer could otherwise pad a segment with
    /// empty batches, and so seem to serve more of the log than it does.
    pub(crate) fn is_well_formed(&self) -> bool {
        !self.batches.iter().any(Batch::is_empty)
            && size_of_batches(&self.batches) <= Self::MAX_SIZE
    }

    /// Roughly how many bytes of memory the segment takes.
    pub(crate) fn size(&self) -> usize {
        size_of_batches(&self.batches) + Self::size_of_certificate(&self.certificate)
    }

    pub(crate) fn size_of_certificate(certificate: &Certificate) -> usize {
        256 + 65 * certificate.signatures().count()
    }
}

pub(crate) fn size_of_batches(batches: &[Batch]) -> usize {
    batches.iter().map(Batch::size).sum()
}
