//! The file under the [index](super::index). It keeps damaged bytes away from redb.
//!
//! redb verifies its checksums only when it opens a file. After that it trusts every page that it
//! reads, so a damaged one could make it panic, or overlook a record. This layer therefore keeps the
//! CRC-32 of each page in memory, and fails any read that does not match.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::REPAIR;
use crate::files::{self, Access, File, at};

/// redb reads and writes whole pages, except for its header in the first one. It reads the header
/// only when it opens the file, so that page needs no check here.
const PAGE: usize = 4096;
const SCAN_BUFFER_SIZE: usize = 1 << 20;

pub(super) struct IndexFile {
    file: Box<dyn File>,
    /// The checksum of each page, as it was when the file was opened or the page was last written.
    checksums: Mutex<Vec<u32>>,
    health: Arc<Health>,
}

/// Whether the index has been found damaged. Every thread that uses the index shares it.
pub(super) struct Health {
    path: PathBuf,
    /// The first damage that was found.
    damage: OnceLock<String>,
    on_damage: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl IndexFile {
    /// Reads the whole file, in order. That also fills the page cache for redb's own check, which
    /// jumps about in the file.
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        let file = files::system().open(path, access).map_err(at(path))?;
        let health =
            Health { path: path.into(), damage: OnceLock::new(), on_damage: OnceLock::new() };
        let len = file.len().map_err(at(path))?;
        // redb would take an empty file for a new database.
        if len == 0 && access == Access::Update {
            return Err(health.report("it is empty"));
        }
        if !len.is_multiple_of(PAGE as u64) {
            return Err(health.report("it ends within a page"));
        }
        let mut checksums = Vec::new();
        let mut buffer = vec![0; len.min(SCAN_BUFFER_SIZE as u64) as usize];
        for offset in (0..len).step_by(SCAN_BUFFER_SIZE) {
            let pages = &mut buffer[..(len - offset).min(SCAN_BUFFER_SIZE as u64) as usize];
            file.read_exact_at(pages, offset).map_err(at(path))?;
            checksums.extend(pages.chunks(PAGE).map(crc32fast::hash));
        }
        // Two folders could share one data folder, through a link.
        file.try_lock().map_err(at(path))?;
        Ok(Self { file, checksums: Mutex::new(checksums), health: Arc::new(health) })
    }

    pub fn health(&self) -> Arc<Health> {
        self.health.clone()
    }
}

impl StorageBackend for IndexFile {
    /// The length that the file should have. If something else has cut it short, a read finds out.
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.checksums.lock().len() as u64 * PAGE as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        match self.file.read_exact_at(out, offset) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                return Err(self.health.report("it is too short").into());
            }
            read => read?,
        }
        for (number, checksum) in checksums_of(offset, out) {
            if self.checksums.lock().get(number) != Some(&checksum) {
                return Err(self.health.report(format_args!("page {number} has changed")).into());
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.file.set_len(len)?;
        let pages = len.div_ceil(PAGE as u64) as usize;
        self.checksums.lock().resize(pages, crc32fast::hash(&[0; PAGE]));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.fsync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.file.write_all_at(data, offset)?;
        for (number, checksum) in checksums_of(offset, data) {
            // redb grows the file before it writes there.
            if let Some(known) = self.checksums.lock().get_mut(number) {
                *known = checksum;
            }
        }
        Ok(())
    }

    fn close(&self) -> Result<(), BackendError> {
        Ok(self.file.unlock()?)
    }
}

impl fmt::Debug for IndexFile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.health.path.fmt(f)
    }
}

/// The number and the checksum of each page in `bytes`, except for the header's page.
fn checksums_of(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (usize, u32)> {
    let first = (offset / PAGE as u64) as usize;
    (first..).zip(bytes.chunks(PAGE).map(crc32fast::hash)).filter(|(number, _)| *number > 0)
}

impl Health {
    /// Has `alarm` called on whichever thread first finds damage. Only one alarm can be set.
    pub fn on_damage(&self, alarm: impl Fn() + Send + Sync + 'static) {
        _ = self.on_damage.set(Box::new(alarm));
    }

    /// Fails if any thread has found damage.
    pub fn check(&self) -> io::Result<()> {
        self.damage.get().map_or(Ok(()), |damage| Err(self.report(damage)))
    }

    /// Notes damage, and returns the error that tells an operator what to do.
    pub fn report(&self, damage: impl fmt::Display) -> io::Error {
        if self.damage.set(damage.to_string()).is_ok()
            && let Some(alarm) = self.on_damage.get()
        {
            alarm();
        }
        files::unusable(&self.path, format_args!("is damaged ({damage}); {REPAIR}"))
    }

    /// Sorts an error of redb's into damage, or a failure that a restart may mend.
    pub fn explain(&self, cause: impl Into<redb::Error>) -> io::Error {
        use redb::Error::{DatabaseClosed, Io, LockPoisoned, PreviousIo, ValueTooLarge};
        // After one read has failed, redb fails every later call without saying why.
        if let Err(damage) = self.check() {
            return damage;
        }
        match cause.into() {
            Io(cause) if cause.kind() == io::ErrorKind::InvalidData => self.report(cause),
            Io(cause) => at(&self.path)(cause),
            cause @ (PreviousIo | DatabaseClosed | LockPoisoned(_) | ValueTooLarge(_)) => {
                at(&self.path)(io::Error::other(cause))
            }
            cause => self.report(cause),
        }
    }
}
