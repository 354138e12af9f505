//! The file under the [index](super::index). It keeps damaged bytes away from redb.
//!
//! redb can verify its checksums only all at once, as it opens a file. It trusts every page that it reads, so a damaged
//! one could make it panic, or overlook a record. This layer therefore keeps a checksum of each page in [`Sums`], and
//! fails any read that does not match.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fmt, io};

use log_core::Digest;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::index_health::Health;
use super::index_sums::{Sum, Sums, Voucher, header_digest};
use crate::files::{self, Access, File, at};

/// The mode that any new file has, before the umask applies.
pub(super) const MODE: u32 = 0o666;
/// redb reads and writes whole pages, except for its header in the first one. It reads the header only when it opens the
/// file, and the voucher covers it then.
const PAGE: usize = 4096;
const SCAN_BUFFER_SIZE: usize = 1 << 20;

/// Clones are the same file.
#[derive(Clone)]
pub(super) struct IndexFile(Arc<Inner>);

struct Inner {
    file: Box<dyn File>,
    /// The length that the file should have. If something else has cut it short, a read finds out.
    len: AtomicU64,
    sums: Sums,
    sums_path: PathBuf,
    header: Mutex<Header>,
    health: Arc<Health>,
}

struct Header {
    /// What the first page of the file holds.
    page: Vec<u8>,
    trust: Trust,
}

/// How far the checksums can be relied on at the next start.
#[derive(Clone, Copy)]
enum Trust {
    /// They were taken from a file that redb has not verified, or damage has been found since.
    None,
    /// They are right, but may not be durable. So no header that is on the disk now may be vouched for.
    Verified,
    /// They are durable, and vouch for the header with this digest, which the file has now.
    Vouched(Digest),
}

impl IndexFile {
    /// Opens an index without reading more than its first page. Returns `None` unless the checksums vouch for it.
    pub fn open_vouched(path: &Path) -> io::Result<Option<Self>> {
        let Unopened { file, len, first_page, health } = Unopened::lock(path, Access::Update)?;
        let (digest, sums_path) = (header_digest(&first_page), sums_path(path));
        let vouches = |Voucher { min_len, headers }| len >= min_len && headers.contains(&digest);
        let Some((sums, _)) = Sums::open(&sums_path)?.filter(|(_, voucher)| vouches(*voucher))
        else {
            return file.unlock().map(|()| None).map_err(at(path));
        };
        // A process that was killed may have left this header unsynced. The next voucher drops the one before it.
        file.fsync().map_err(at(path))?;
        let header = Mutex::new(Header { page: first_page, trust: Trust::Vouched(digest) });
        Ok(Some(Self(Arc::new(Inner { file, len: len.into(), sums, sums_path, header, health }))))
    }

    /// Takes the checksums afresh from the whole file, which redb must then verify. It is read in order, which also
    /// fills the page cache for redb's check, which jumps about in the file.
    pub fn open_unverified(path: &Path, access: Access) -> io::Result<Self> {
        let Unopened { file, len, first_page, health } = Unopened::lock(path, access)?;
        let sums_path = sums_path(path);
        let sums = Sums::create(&sums_path, MODE)?;
        let mut buffer = vec![0; len.min(SCAN_BUFFER_SIZE as u64) as usize];
        for offset in (0..len).step_by(SCAN_BUFFER_SIZE) {
            let pages = &mut buffer[..(len - offset).min(SCAN_BUFFER_SIZE as u64) as usize];
            file.read_exact_at(pages, offset).map_err(at(path))?;
            let noted = sums_of(offset, pages).try_for_each(|(page, sum)| sums.set(page, sum));
            noted.and_then(|()| sums.write_changed()).map_err(at(&sums_path))?;
        }
        let header = Mutex::new(Header { page: first_page, trust: Trust::None });
        Ok(Self(Arc::new(Inner { file, len: len.into(), sums, sums_path, header, health })))
    }

    /// Notes that redb has verified the whole file. From its next commit on, a start need not do so again.
    pub fn mark_verified(&self) {
        self.0.header.lock().trust = Trust::Verified;
    }

    pub fn health(&self) -> Arc<Health> {
        self.0.health.clone()
    }
}

/// A locked index, of which only the first page has been read.
struct Unopened {
    file: Box<dyn File>,
    len: u64,
    first_page: Vec<u8>,
    health: Arc<Health>,
}

impl Unopened {
    fn lock(path: &Path, access: Access) -> io::Result<Self> {
        let file = files::system().open(path, access).map_err(at(path))?;
        let (health, len) = (Arc::new(Health::new(path)), file.len().map_err(at(path))?);
        // redb would take an empty file for a new database.
        if len == 0 && access == Access::Update {
            return Err(health.report("it is empty"));
        }
        if !len.is_multiple_of(PAGE as u64) {
            return Err(health.report("it ends within a page"));
        }
        // Two folders could share one data folder, through a link.
        file.try_lock().map_err(at(path))?;
        let mut first_page = vec![0; PAGE];
        if len > 0 {
            file.read_exact_at(&mut first_page, 0).map_err(at(path))?;
        }
        Ok(Self { file, len, first_page, health })
    }
}

impl Inner {
    fn read_checked(&self, offset: u64, pages: &mut [u8]) -> io::Result<()> {
        match self.file.read_exact_at(pages, offset) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                return Err(self.distrust(|health| health.report("it is too short")));
            }
            read => read?,
        }
        for (page, sum) in sums_of(offset, pages) {
            match self.sums.get(page).map_err(at(&self.sums_path))? {
                Some(known) if known == sum => {}
                Some(_) => {
                    return Err(
                        self.distrust(|it| it.report(format_args!("page {page} has changed")))
                    );
                }
                None => return Err(self.distrust(|it| it.report_lost_sum(&self.sums_path, page))),
            }
        }
        Ok(())
    }

    /// Has the next start verify the whole index, and then reports the damage. So a damaged index stays refused, and
    /// damaged checksums are made anew.
    fn distrust(&self, report: impl FnOnce(&Health) -> io::Error) -> io::Error {
        self.header.lock().trust = Trust::None;
        // The damage matters more than a failure to write this.
        _ = self.sums.withdraw_voucher();
        report(&self.health)
    }

    fn write_header(&self, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let mut header = self.header.lock();
        let place = header.page.get_mut(offset..offset + bytes.len());
        place.ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(bytes);
        let (new, min_len) = (header_digest(&header.page), self.len.load(Ordering::Relaxed));
        let old = match header.trust {
            Trust::None => None,
            Trust::Verified => Some(new),
            Trust::Vouched(old) => Some(old).filter(|old| *old != new),
        };
        if let Some(old) = old {
            self.vouch(Voucher { min_len, headers: [old, new] })?;
            header.trust = Trust::Vouched(new);
        }
        self.file.write_all_at(bytes, offset as u64)
    }

    fn vouch(&self, voucher: Voucher) -> io::Result<()> {
        self.sums.vouch(voucher).map_err(at(&self.sums_path))
    }
}

impl StorageBackend for IndexFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.len.load(Ordering::Relaxed))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_checked(offset, out)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let header = self.0.header.lock();
        // redb shrinks the file only after it has synced a header that allows it.
        if let Trust::Vouched(digest) = header.trust
            && len < self.0.len.load(Ordering::Relaxed)
        {
            self.0.vouch(Voucher { min_len: len, headers: [digest; 2] })?;
        }
        self.0.file.set_len(len)?;
        self.0.len.store(len, Ordering::Relaxed);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.file.fsync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let Inner { file, sums, sums_path, .. } = &*self.0;
        if offset < PAGE as u64 {
            return Ok(self.0.write_header(offset as usize, data)?);
        }
        file.write_all_at(data, offset)?;
        let noted = sums_of(offset, data).try_for_each(|(page, sum)| sums.set(page, sum));
        Ok(noted.map_err(at(sums_path))?)
    }

    fn close(&self) -> Result<(), BackendError> {
        Ok(self.0.file.unlock()?)
    }
}

impl fmt::Debug for IndexFile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("IndexFile").finish_non_exhaustive()
    }
}

/// A new index has the same checksums under its temporary name.
fn sums_path(index: &Path) -> PathBuf {
    index.with_file_name("index.sums")
}

/// The number and the checksum of each page in `bytes`, except for the header's page.
fn sums_of(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (u64, Sum)> {
    (offset / PAGE as u64..).zip(bytes.chunks(PAGE).map(Sum::of)).filter(|(page, _)| *page > 0)
}
