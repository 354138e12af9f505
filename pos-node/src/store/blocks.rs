//! Appends to a file in whole blocks, for the write-ahead log and the payload files.
//!
//! It bypasses the page cache where the file system allows that. Such direct writes must be aligned to
//! blocks, both in the file and in memory.

use std::{io, path::Path, path::PathBuf};

use crate::files::{self, Access, File, at};

/// Each sync pads to a multiple of this size. So a later write never touches a block that holds synced
/// bytes, and a power cut during that write cannot damage them.
pub(super) const BLOCK: usize = 4096;

/// Appends to a file through one buffer, which is allocated once.
pub(super) struct BlockWriter {
    file: Box<dyn File>,
    path: PathBuf,
    /// The place in the file at which the buffer's contents will be written.
    offset: u64,
    buffer: Vec<u8>,
    /// The part of `buffer` that is in use. It starts at an aligned address.
    filled: std::ops::Range<usize>,
    /// Whether anything has been appended since the last sync.
    dirty: bool,
}

impl BlockWriter {
    /// `buffer_size` must be a multiple of [`BLOCK`].
    pub fn open(path: &Path, buffer_size: usize) -> io::Result<Self> {
        let buffer = vec![0; buffer_size + BLOCK];
        let start = buffer.as_ptr().addr().wrapping_neg() % BLOCK;
        Ok(Self {
            file: open(path)?,
            path: path.into(),
            offset: 0,
            buffer,
            filled: start..start,
            dirty: false,
        })
    }

    /// Goes on at the start of another file, with the same buffer. Call [`fsync`](Self::fsync) first.
    pub fn reopen(&mut self, path: &Path) -> io::Result<()> {
        self.file = open(path)?;
        self.path = path.into();
        self.offset = 0;
        Ok(())
    }

    /// Goes back to the start of the file. Call [`write_out`](Self::write_out) or [`fsync`](Self::fsync) first.
    pub fn rewind(&mut self) {
        self.offset = 0;
    }

    pub fn position(&self) -> u64 {
        self.offset + self.filled.len() as u64
    }

    pub fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.dirty = true;
        let buffer_size = self.buffer.len() - BLOCK;
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(buffer_size - self.filled.len()));
            self.buffer[self.filled.end..][..now.len()].copy_from_slice(now);
            self.filled.end += now.len();
            bytes = later;
            if self.filled.len() == buffer_size {
                self.write_out()?;
            }
        }
        Ok(())
    }

    /// Pads the last block with zeros, and makes everything durable.
    #[track_caller]
    pub fn fsync(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.dirty) {
            self.write_out()?;
            self.file.fsync().map_err(at(&self.path))?;
        }
        Ok(())
    }

    /// Pads the last block with zeros, and hands the buffer to the system without waiting for the disk.
    pub fn write_out(&mut self) -> io::Result<()> {
        let blocks =
            self.filled.start..self.filled.start + self.filled.len().next_multiple_of(BLOCK);
        self.buffer[self.filled.end..blocks.end].fill(0);
        self.file
            .write_all_at(&self.buffer[blocks.clone()], self.offset)
            .map_err(at(&self.path))?;
        self.offset += blocks.len() as u64;
        self.filled.end = self.filled.start;
        Ok(())
    }
}

fn open(path: &Path) -> io::Result<Box<dyn File>> {
    let file = files::system().open(path, Access::UpdateOrCreate).map_err(at(path))?;
    file.bypass_cache();
    Ok(file)
}
