//! How large the parts of the store may grow.

use std::time::Duration;

use super::blocks::BLOCK;

/// A node always has the defaults. Tests make them small, to reach every limit within a few steps.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    /// The size of the write-ahead log, in bytes. It is a multiple of [`BLOCK`].
    pub wal: usize,
    /// A payload file takes no more values once it has this many bytes.
    pub payload_file: u64,
    /// How many bytes are gathered before they are written out. It is a multiple of [`BLOCK`].
    pub write_buffer: usize,
    /// A flush is asked for after this many changes, which are in memory until then.
    pub changes_per_flush: u64,
    /// How many bytes of the index are kept in memory.
    pub index_cache: usize,
    /// How long after a start the whole index is first read to look for damage, if it ever is.
    pub first_scrub: Option<Duration>,
}

impl Default for Sizes {
    fn default() -> Self {
        Self {
            wal: 16 << 20,
            payload_file: 64 << 20,
            write_buffer: 2 << 20,
            changes_per_flush: 8192,
            index_cache: 16 << 20,
            first_scrub: Some(Duration::from_secs(60)),
        }
    }
}

impl Sizes {
    /// The most frames that the write-ahead log takes before it starts over.
    pub fn frames_per_flush(&self) -> u64 {
        (self.wal / BLOCK) as u64
    }
}
