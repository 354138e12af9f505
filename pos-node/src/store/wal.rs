//! The write-ahead log: one frame and one sync for a whole group of writes.
//!
//! The file has a fixed size, so a sync changes no metadata. Once it is full and the index holds every frame, it is written
//! over from its start. A frame starts at a block, with the store's salt, a version byte (1), its serial number in eight
//! bytes, the length of its body in four, and the CRC-32 of those and the body; numbers are big-endian. The
//! body is postcard [`Change`](super::change::Change)s. The salt is random and never leaves the machine, so
//! a client cannot craft a transaction whose bytes, left over from an old frame, would be read as a new frame.

use std::{io, path::Path};

use super::blocks::{BLOCK, BlockWriter};
use super::sizes::Sizes;
use crate::files;

const VERSION: u8 = 1;
const HEADER_SIZE: usize = size_of::<Salt>() + 1 + 8 + 4 + 4;

pub(super) type Salt = [u8; 16];

pub(super) struct Wal {
    writer: BlockWriter,
    salt: Salt,
    /// The size of the file.
    size: usize,
}

/// What a write-ahead log held.
pub(super) struct Found {
    /// The bodies of the frames that follow on from the index with no gap.
    pub bodies: Vec<Vec<u8>>,
    /// The highest serial number of any intact frame.
    pub highest: u64,
    /// Whether the log started over after a later flush than the index's last, so the index is out of date.
    pub is_ahead_of_index: bool,
}

impl Wal {
    /// Reads the frames after serial number `flushed`. The next frame will overwrite the start of the file,
    /// so flush what was found to the index before committing one.
    ///
    /// It makes the file if that is missing. The caller must then sync the folder.
    pub fn open(path: &Path, salt: Salt, flushed: u64, sizes: Sizes) -> io::Result<(Self, Found)> {
        let size = sizes.wal;
        let bytes = files::read_if_present(path, size as u64)?.unwrap_or_default();
        let is_ahead_of_index = frame(&bytes, &salt).is_some_and(|(first, _)| first > flushed + 1);
        let mut found = Found { bodies: Vec::new(), highest: flushed, is_ahead_of_index };
        for (serial, body) in
            (0..bytes.len()).step_by(BLOCK).filter_map(|start| frame(&bytes[start..], &salt))
        {
            found.highest = found.highest.max(serial);
            if serial == flushed + found.bodies.len() as u64 + 1 {
                found.bodies.push(body.into());
            }
        }
        let mut writer = BlockWriter::open(path, sizes.write_buffer)?;
        // The file is filled to its full size now, so that only the first sync has to record that it
        // grew. This needs no sync of its own, since a file that a power cut leaves short is filled again.
        if bytes.len() < size {
            writer.append(&bytes)?;
            (bytes.len()..size).step_by(BLOCK).try_for_each(|_| writer.append(&[0; BLOCK]))?;
            writer.write_out()?;
            writer.rewind();
        }
        Ok((Self { writer, salt, size }, found))
    }

    pub fn has_room(&self, body: &[u8]) -> bool {
        self.writer.position() as usize + HEADER_SIZE + body.len() <= self.size
    }

    pub fn is_nearly_full(&self) -> bool {
        self.writer.position() as usize > self.size / 8 * 7
    }

    /// Returns once the frame is durable.
    pub fn commit(&mut self, serial: u64, body: &[u8]) -> io::Result<()> {
        let header =
            [&self.salt[..], &[VERSION], &serial.to_be_bytes(), &(body.len() as u32).to_be_bytes()]
                .concat();
        [&header, &checksum(&header, body)[..], body]
            .into_iter()
            .try_for_each(|part| self.writer.append(part))?;
        self.writer.fsync()
    }

    /// Starts over, once the index holds every frame.
    pub fn rewind(&mut self) {
        self.writer.rewind();
    }
}

/// The serial number and the body of the frame that `bytes` start with, if it is intact.
fn frame<'a>(bytes: &'a [u8], salt: &Salt) -> Option<(u64, &'a [u8])> {
    let (serial, rest) = bytes.strip_prefix(salt)?.strip_prefix(&[VERSION])?.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let (crc, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_be_bytes(*len) as usize)?;
    (checksum(&bytes[..HEADER_SIZE - crc.len()], body) == *crc)
        .then_some((u64::from_be_bytes(*serial), body))
}

fn checksum(header: &[u8], body: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    [header, body].into_iter().for_each(|part| crc.update(part));
    crc.finalize().to_be_bytes()
}
