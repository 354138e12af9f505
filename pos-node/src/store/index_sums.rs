//! `index.sums`: the CRC-32 of each page of the [index](super::index), so that a start need not read the index.
//!
//! The file is a series of sectors, each of which is written atomically and has a checksum of its own. The first is a
//! [`Voucher`]. Each of the others holds the checksums of [`PAGES_PER_SECTOR`] pages. All numbers are big-endian.
//!
//! The checksums are updated in place. That is safe because redb never writes to a page that its last durable commit
//! uses, so a crash can leave wrong checksums only for free pages, which redb does not read. A commit takes effect when
//! redb writes its header. Before each such write this file is synced, and vouches for both the old header and the new.
//!
//! An index with any other header has been changed by something else, or is not the index that this file was made for.
//! It is then verified in full, and this file is made anew.

use std::collections::{BTreeMap, btree_map::Entry};
use std::{io, num::NonZeroU32, path::Path};

use log_core::{Digest, Hasher};
use parking_lot::Mutex;

use crate::files::{self, Access, File};

const MAGIC: &[u8] = b"pos-index-sums-1\n";
const SECTOR: usize = 512;
const PAGES_PER_SECTOR: u64 = 127;

/// A sector without its own checksum, which takes its last four bytes.
type Body = [u8; SECTOR - 4];
/// It is new each time that the file is made, and the checksum of each sector covers it. So a power cut cannot leave the
/// sectors of a new file, which may describe an unverified index, under the voucher of an old one.
type Salt = [u8; 8];

/// The checksum of a page. A zero in the file stands for a page that has none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Sum(NonZeroU32);

impl Sum {
    pub fn of(page: &[u8]) -> Self {
        Self(NonZeroU32::new(crc32fast::hash(page)).unwrap_or(NonZeroU32::MIN))
    }
}

/// Says which states of the index the checksums describe. In the file it follows [`MAGIC`] and the salt.
#[derive(Clone, Copy)]
pub(super) struct Voucher {
    /// The index is at least this long. redb trusts that, since it has no checksum for its length.
    pub min_len: u64,
    /// The [`header_digest`] of the index is one of these.
    pub headers: [Digest; 2],
}

pub(super) fn header_digest(first_page: &[u8]) -> Digest {
    Hasher::new("index header").bytes(first_page).finish()
}

pub(super) struct Sums {
    file: Box<dyn File>,
    salt: Salt,
    /// The sectors that have changed since they were last written, by number. The lock also keeps a sector from being
    /// read while it is written.
    changed: Mutex<BTreeMap<u64, Body>>,
}

impl Sums {
    /// Returns `None` if the file is missing, or does not start with a sound voucher of this version.
    pub fn open(path: &Path) -> io::Result<Option<(Self, Voucher)>> {
        let first = files::read_if_present(path, SECTOR as u64)?.unwrap_or_default();
        let parse = || {
            let (salt, rest) = first.strip_prefix(MAGIC)?.split_first_chunk()?;
            let (min_len, rest) = rest.split_first_chunk()?;
            let (old, rest) = rest.split_first_chunk()?;
            let headers = [Digest(*old), Digest(*rest.first_chunk()?)];
            unseal(salt, 0, &first)?;
            Some((*salt, Voucher { min_len: u64::from_be_bytes(*min_len), headers }))
        };
        let Some((salt, voucher)) = parse() else { return Ok(None) };
        let file = files::system().open(path, Access::Update).map_err(files::at(path))?;
        Ok(Some((Self { file, salt, changed: Mutex::default() }, voucher)))
    }

    /// Makes a file with no checksums and no voucher, in place of any that is there.
    pub fn create(path: &Path, mode: u32) -> io::Result<Self> {
        let file =
            files::system().open(path, Access::Overwrite { mode }).map_err(files::at(path))?;
        Ok(Self { file, salt: files::random()?, changed: Mutex::default() })
    }

    /// Returns `None` if the page was never written, or if its sector of this file is damaged.
    pub fn get(&self, page: u64) -> io::Result<Option<Sum>> {
        let (sector, slot) = place(page);
        let changed = self.changed.lock();
        let body = changed.get(&sector).map_or_else(|| self.read(sector), |body| Ok(*body))?;
        Ok(NonZeroU32::new(u32::from_be_bytes(body.as_chunks().0[slot])).map(Sum))
    }

    pub fn set(&self, page: u64, sum: Sum) -> io::Result<()> {
        let (sector, slot) = place(page);
        let mut changed = self.changed.lock();
        let body = match changed.entry(sector) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(self.read(sector)?),
        };
        body.as_chunks_mut().0[slot] = sum.0.get().to_be_bytes();
        Ok(())
    }

    /// Moves the changed checksums from memory to the file.
    pub fn write_changed(&self) -> io::Result<()> {
        let mut changed = self.changed.lock();
        changed.iter().try_for_each(|(sector, body)| self.write(*sector, body))?;
        changed.clear();
        Ok(())
    }

    /// Makes the checksums and this voucher durable.
    pub fn vouch(&self, Voucher { min_len, headers: [old, new] }: Voucher) -> io::Result<()> {
        let fields = [MAGIC, &self.salt, &min_len.to_be_bytes(), &old.0, &new.0].concat();
        let mut body = [0; _];
        body[..fields.len()].copy_from_slice(&fields);
        self.write(0, &body)?;
        self.write_changed()?;
        self.file.fsync()
    }

    /// Has the next start verify the whole index. If a power cut undoes this, the damage is only found again.
    pub fn withdraw_voucher(&self) -> io::Result<()> {
        self.file.write_all_at(&[0; SECTOR], 0)
    }

    /// A sector that is missing or damaged holds no checksums.
    fn read(&self, sector: u64) -> io::Result<Body> {
        let mut bytes = [0; SECTOR];
        match self.file.read_exact_at(&mut bytes, sector * SECTOR as u64) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Ok([0; _]),
            read => read.map(|()| unseal(&self.salt, sector, &bytes).unwrap_or([0; _])),
        }
    }

    fn write(&self, sector: u64, body: &Body) -> io::Result<()> {
        let bytes = [&body[..], &seal(&self.salt, sector, body)].concat();
        self.file.write_all_at(&bytes, sector * SECTOR as u64)
    }
}

/// The sector that holds a page's checksum, and which of its checksums that is.
fn place(page: u64) -> (u64, usize) {
    (1 + page / PAGES_PER_SECTOR, (page % PAGES_PER_SECTOR) as usize)
}

/// The checksum of a sector. It covers the sector's number, so one that was written to the wrong place fails it.
fn seal(salt: &Salt, sector: u64, body: &Body) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(salt);
    hasher.update(&sector.to_be_bytes());
    hasher.update(body);
    hasher.finalize().to_be_bytes()
}

fn unseal(salt: &Salt, sector: u64, bytes: &[u8]) -> Option<Body> {
    let (body, checksum) = bytes.split_first_chunk()?;
    (checksum == seal(salt, sector, body)).then_some(*body)
}
