//! The index: a redb database with every record as of the last flush.
//!
//! A commit to redb is too slow for every step, so steps go to the write-ahead log and reach the index
//! in bulk. The index also counts the records in each payload file, which tells when a file can go.

use std::{collections::BTreeMap, io, ops::RangeInclusive, path::Path, sync::Arc};

use epoch_compiler::Key;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};

use super::index_file::{IndexFile, MODE};
use super::{change::Value, sizes::Sizes, view::Recent, wal::Salt};
use super::{index_health::Health, index_scrub::Scrubber};
use crate::files::{self, Access, at};

/// The version of the whole data folder.
const VERSION: u8 = 1;

type KeyBytes = &'static [u8; Key::SIZE];
/// Maps each key to its [`Value`], encoded with postcard.
pub(super) const RECORDS: TableDefinition<KeyBytes, &[u8]> = TableDefinition::new("records");
/// Maps the number of each payload file to how many records have their value in it.
const USES: TableDefinition<u64, u64> = TableDefinition::new("uses");
/// Holds one value: the version byte, and then a [`Meta`] encoded with postcard.
const META: TableDefinition<(), &[u8]> = TableDefinition::new("meta");

/// What ties the index to the write-ahead log and the payload files.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Meta {
    pub salt: Salt,
    /// The serial number of the last frame of the write-ahead log that the index holds.
    pub serial: u64,
    /// The highest number that a payload file has had. Numbers are never used twice.
    pub file: u64,
}

pub(super) struct Index {
    /// It is the first field, so that its thread has let go of the database when that is dropped.
    _scrubber: Option<Scrubber>,
    database: Arc<Database>,
    pub health: Arc<Health>,
}

/// The index as it was at one flush.
pub(super) struct Flushed {
    records: ReadOnlyTable<KeyBytes, &'static [u8]>,
    health: Arc<Health>,
}

impl Index {
    /// Opens the index, or makes one if there is none. It verifies all of it only if it has no checksums
    /// that fit, or if the little that it reads is damaged.
    pub fn open(path: &Path, sizes: Sizes) -> io::Result<(Self, Meta)> {
        if !files::exists(path) {
            // It is made under another name, so that a crash cannot leave half an index.
            let temporary = files::temporary(path);
            let meta = Meta { salt: files::random()?, serial: 0, file: 0 };
            Self::verify(&temporary, Access::Overwrite { mode: MODE }, sizes)?
                .flush(&Recent::default(), meta)?;
            files::system().rename(&temporary, path).map_err(at(path))?;
        }
        // The index's name must be durable before any other in the folder, even if it was made by a
        // process that was then killed. Otherwise a power cut could make the index look lost.
        files::fsync_parent(path)?;
        let vouched = IndexFile::open_vouched(path)?;
        let (mut index, meta) = match vouched
            .map(|file| Self::load(file, false, sizes)?.with_meta(path))
        {
            Some(Ok(opened)) => opened,
            Some(Err(cause)) if cause.kind() != io::ErrorKind::InvalidData => return Err(cause),
            // Only the full check can tell whether the index is damaged, or just its checksums.
            _ => {
                tracing::info!("{}: verifying all of it", path.display());
                Self::verify(path, Access::Update, sizes)?.with_meta(path)?
            }
        };
        let scrub = |delay| Scrubber::start(index.database.clone(), index.health.clone(), delay);
        index._scrubber = sizes.first_scrub.map(scrub).transpose()?;
        Ok((index, meta))
    }

    fn verify(path: &Path, access: Access, sizes: Sizes) -> io::Result<Self> {
        let file = IndexFile::open_unverified(path, access)?;
        Self::load(file.clone(), true, sizes).inspect(|_| file.mark_verified())
    }

    fn load(file: IndexFile, verify: bool, sizes: Sizes) -> io::Result<Self> {
        let health = file.health();
        let database = Database::builder()
            .set_cache_size(sizes.index_cache)
            .set_check_integrity_on_open(verify)
            .create_with_backend(file)
            .map_err(|cause| health.explain(cause))?;
        Ok(Self { _scrubber: None, database: Arc::new(database), health })
    }

    fn with_meta(self, path: &Path) -> io::Result<(Self, Meta)> {
        let read = || {
            let meta = self.database.begin_read()?.open_table(META)?;
            Ok(meta.get(())?.map(|meta| meta.value().to_vec()))
        };
        let meta = match read().map_err(self.failed())?.as_deref() {
            Some([VERSION, meta @ ..]) => postcard::from_bytes(meta).ok(),
            Some([version, ..]) => {
                return Err(files::unusable(path, files::unknown_version(version)));
            }
            _ => None,
        };
        let meta = meta.ok_or_else(|| self.health.report("its table `meta` is unreadable"))?;
        Ok((self, meta))
    }

    pub fn flushed(&self) -> io::Result<Flushed> {
        let open = || Ok(self.database.begin_read()?.open_table(RECORDS)?);
        Ok(Flushed { records: open().map_err(self.failed())?, health: self.health.clone() })
    }

    /// Commits the `recent` writes durably. Returns the payload files that now have fewer records.
    pub fn flush(&self, recent: &Recent, meta: Meta) -> io::Result<Vec<u64>> {
        self.health.check()?;
        self.write(recent, meta).map_err(self.failed())
    }

    fn write(&self, recent: &Recent, meta: Meta) -> Result<Vec<u64>, redb::Error> {
        let mut transaction = self.database.begin_write()?;
        // This saves the allocator's state, so that a start need not walk the index. It also commits in
        // two phases, so every page is written before the header that makes it count, as the checksums need.
        transaction.set_quick_repair(true);
        let mut records = transaction.open_table(RECORDS)?;
        let mut use_changes = BTreeMap::<u64, i64>::new();
        let mut count = |encoded: &[u8], change| {
            // An inline value starts with a zero. Skipping it saves the copy that decoding would make.
            if encoded.first() != Some(&0)
                && let Ok(Value::Payload(place)) = postcard::from_bytes(encoded)
            {
                *use_changes.entry(place.file).or_default() += change;
            }
        };
        for (first, last) in &recent.removed {
            records.retain_in(&first.to_bytes()..=&last.to_bytes(), |_, encoded| {
                count(encoded, -1);
                false
            })?;
        }
        for (key, value) in &recent.written {
            let encoded = value.as_ref().map(encode).inspect(|encoded| count(encoded, 1));
            let old = match &encoded {
                Some(encoded) => records.insert(&key.to_bytes(), encoded.as_slice())?,
                None => records.remove(&key.to_bytes())?,
            };
            old.inspect(|old| count(old.value(), -1));
        }
        let mut uses = transaction.open_table(USES)?;
        for (file, change) in &use_changes {
            let before = uses.remove(file)?.map_or(0, |uses| uses.value());
            if let after @ 1.. = before.saturating_add_signed(*change) {
                uses.insert(file, after)?;
            }
        }
        transaction
            .open_table(META)?
            .insert((), [vec![VERSION], encode(&meta)].concat().as_slice())?;
        drop((records, uses));
        transaction.commit()?;
        Ok(use_changes
            .into_iter()
            .filter(|(_, change)| *change < 0)
            .map(|(file, _)| file)
            .collect())
    }

    /// Whether any record has its value in this payload file.
    pub fn uses(&self, file: u64) -> io::Result<bool> {
        let read = || Ok(self.database.begin_read()?.open_table(USES)?.get(file)?.is_some());
        read().map_err(self.failed())
    }

    /// The payload files that hold the value of some record.
    pub fn used_files(&self) -> io::Result<Vec<u64>> {
        let read = || {
            let uses = self.database.begin_read()?.open_table(USES)?;
            uses.iter()?.map(|entry| Ok(entry?.0.value())).collect::<Result<_, redb::Error>>()
        };
        read().map_err(self.failed())
    }

    fn failed(&self) -> impl Fn(redb::Error) -> io::Error {
        |cause| self.health.explain(cause)
    }
}

impl Flushed {
    /// A value that does not decode is returned as a single byte. That fails the validator's checksum,
    /// so the validator treats it like any other damaged record.
    pub fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        let found =
            self.records.get(&key.to_bytes()).map_err(|cause| self.health.explain(cause))?;
        Ok(found
            .map(|found| postcard::from_bytes(found.value()).unwrap_or(Value::Inline([0].into()))))
    }

    pub fn keys(&self, range: &RangeInclusive<Key>) -> io::Result<Vec<Key>> {
        let first = range.start().to_bytes();
        let last = range.end().to_bytes();
        let found =
            self.records.range(&first..=&last).map_err(|cause| self.health.explain(cause))?;
        let keys = found.map(|entry| {
            Ok(Key::from_bytes(entry.map_err(|cause| self.health.explain(cause))?.0.value()))
        });
        keys.filter_map(Result::transpose).collect()
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain data encodes")
}
