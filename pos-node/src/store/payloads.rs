//! Append-only files for large values, so that batches are written once and never copied into the index.
//!
//! Each file starts with a line that names its version, and then holds values with no framing. None is
//! needed: the index says where each value is, and the validator checks each against its checksum or digest.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::{io, iter};

use super::{blocks::BlockWriter, change::Place, sizes::Sizes};
use crate::files::{self, Access, at};

const HEADER: &[u8] = b"pos-payloads-1\n";

pub(super) struct Payloads {
    folder: PathBuf,
    sizes: Sizes,
    /// The number of the file that is being written, or that the next value will start.
    number: u64,
    writer: Option<BlockWriter>,
    /// The values in the last two files that are still in memory, by their address. The validator puts one
    /// batch in the pool, the journal and the log as clones of one `Arc`, and this lets all three share one copy.
    written: HashMap<usize, Written>,
}

struct Written {
    /// Keeps the allocation's address from being reused, which would make another value look like this one.
    value: Weak<[u8]>,
    place: Place,
}

impl Payloads {
    /// Values will go to a new file with a number past `used`, since a crash may have torn the last file.
    /// The folder must exist.
    pub fn open(folder: PathBuf, used: u64, sizes: Sizes) -> io::Result<Self> {
        let number = numbers(&folder)?.into_iter().fold(used, u64::max) + 1;
        Ok(Self { folder, sizes, number, writer: None, written: HashMap::new() })
    }

    pub fn put(&mut self, value: &Arc<[u8]>) -> io::Result<Place> {
        if let Some(written) = self.written.get(&value.as_ptr().addr()) {
            return Ok(written.place);
        }
        let writer = self.writer()?;
        let offset = writer.position();
        writer.append(value)?;
        let place = Place { file: self.number, offset, len: value.len() as u64 };
        self.written.insert(value.as_ptr().addr(), Written { value: Arc::downgrade(value), place });
        Ok(place)
    }

    fn writer(&mut self) -> io::Result<&mut BlockWriter> {
        let mut writer = match self.writer.take() {
            Some(writer) if writer.position() < self.sizes.payload_file => {
                return Ok(self.writer.insert(writer));
            }
            Some(mut full) => {
                full.fsync()?;
                self.number += 1;
                self.written.retain(|_, written| written.place.file + 1 >= self.number);
                full.reopen(&path(&self.folder, self.number)).map(|()| full)?
            }
            None => BlockWriter::open(&path(&self.folder, self.number), self.sizes.write_buffer)?,
        };
        files::fsync_parent(&path(&self.folder, self.number))?;
        writer.append(HEADER)?;
        Ok(self.writer.insert(writer))
    }

    #[track_caller]
    pub fn fsync(&mut self) -> io::Result<()> {
        self.written.retain(|_, written| written.value.strong_count() > 0);
        let Some(writer) = &mut self.writer else { return Ok(()) };
        writer.fsync()
    }

    /// The number of the file that is being written, or that the next value will start.
    pub fn current(&self) -> u64 {
        self.number
    }

    /// The numbers of all the files on the disk.
    pub fn list(&self) -> io::Result<Vec<u64>> {
        numbers(&self.folder)
    }

    /// The files, up to the current one, in which a later value may still be placed or found.
    pub fn open_files(&self) -> BTreeSet<u64> {
        self.written.values().map(|written| written.place.file).chain([self.number]).collect()
    }
}

/// It needs no sync. If a power cut brings the file back, the next opening removes it again.
pub(super) fn remove(folder: &Path, file: u64) -> io::Result<()> {
    let path = path(folder, file);
    files::system().remove(&path).or_else(ignore(io::ErrorKind::NotFound)).map_err(at(&path))
}

/// If the file is missing or too short, this returns wrong bytes and no error. The validator's checksum
/// then fails, so the validator treats the value like any other damaged record.
pub(super) fn read(folder: &Path, place: Place) -> io::Result<Arc<[u8]>> {
    let path = path(folder, place.file);
    let read = files::system().open(&path, Access::Read).and_then(|file| {
        let len = place.len.min(file.len()?.saturating_sub(place.offset));
        let mut value: Arc<[u8]> = iter::repeat_n(0, len.max(1) as usize).collect();
        let filled = Arc::get_mut(&mut value)
            .map_or(Ok(()), |bytes| file.read_exact_at(bytes, place.offset));
        filled.or_else(ignore(io::ErrorKind::UnexpectedEof)).map(|()| value)
    });
    match read {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok([0].into()),
        read => read.map_err(at(&path)),
    }
}

fn ignore(kind: io::ErrorKind) -> impl Fn(io::Error) -> io::Result<()> {
    move |cause| if cause.kind() == kind { Ok(()) } else { Err(cause) }
}

pub(super) fn path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:010}.bin"))
}

fn numbers(folder: &Path) -> io::Result<Vec<u64>> {
    let names = files::system().list(folder).map_err(at(folder))?;
    // No node counts this far, so a file with a higher number is not ours. Counting on from it could overflow.
    let number = |name: &str| name.strip_suffix(".bin")?.parse().ok().filter(|n| *n < u64::MAX / 2);
    Ok(names.iter().filter_map(|name| number(name.to_str()?)).collect())
}
