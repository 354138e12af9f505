//! The index: a redb database with every record as of the last flush.
//!
//! A commit to redb is too slow for every step, so steps go to the write-ahead log and reach the index
//! in bulk. The index also counts the records in each payload file, which tells when a file can go.

use std::path::{Path, PathBuf};
use std::{collections::BTreeMap, fs::File};
use std::{io, ops::RangeInclusive};

use epoch_compiler::Key;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};

use super::{change::Value, view::Recent, wal::Salt};
use crate::files::{self, at};

/// The version of the whole data folder.
const VERSION: u8 = 1;
const CACHE_BYTES: usize = 16 << 20;

type KeyBytes = &'static [u8; Key::SIZE];
/// Maps each key to its [`Value`], encoded with postcard.
const RECORDS: TableDefinition<KeyBytes, &[u8]> = TableDefinition::new("records");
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
    database: Database,
    path: PathBuf,
}

/// The index as it was at one flush.
pub(super) struct Flushed(ReadOnlyTable<KeyBytes, &'static [u8]>);

impl Index {
    pub fn open(path: &Path) -> io::Result<(Self, Meta)> {
        if !path.exists() {
            // It is made under another name, so that a crash cannot leave half an index.
            let temporary = path.with_added_extension("tmp");
            File::create(&temporary).map_err(at(&temporary))?;
            let meta = Meta { salt: files::random()?, serial: 0, file: 0 };
            Self::load(&temporary)?.flush(&Recent::default(), meta)?;
            std::fs::rename(&temporary, path).map_err(at(path))?;
            files::sync_parent(path)?;
        }
        let index = Self::load(path)?;
        let read = || {
            Ok(index
                .database
                .begin_read()?
                .open_table(META)?
                .get(())?
                .map(|meta| meta.value().to_vec()))
        };
        let meta = match read().map_err(failed(path))?.as_deref() {
            Some([VERSION, meta @ ..]) => postcard::from_bytes(meta).ok(),
            Some([version, ..]) => {
                return Err(files::unusable(path, files::unknown_version(version)));
            }
            _ => None,
        };
        Ok((index, meta.ok_or_else(|| files::unusable(path, "is damaged"))?))
    }

    fn load(path: &Path) -> io::Result<Self> {
        let database = Database::builder().set_cache_size(CACHE_BYTES).create(path);
        Ok(Self {
            database: database.map_err(Into::into).map_err(failed(path))?,
            path: path.into(),
        })
    }

    pub fn flushed(&self) -> io::Result<Flushed> {
        let open = || Ok(Flushed(self.database.begin_read()?.open_table(RECORDS)?));
        open().map_err(failed(&self.path))
    }

    /// Commits the `recent` writes durably. Returns the payload files that now have fewer records.
    pub fn flush(&self, recent: &Recent, meta: Meta) -> io::Result<Vec<u64>> {
        self.write(recent, meta).map_err(failed(&self.path))
    }

    fn write(&self, recent: &Recent, meta: Meta) -> Result<Vec<u64>, redb::Error> {
        let mut transaction = self.database.begin_write()?;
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
        for range in &recent.removed {
            records.retain_in(
                &range.start().to_bytes()..=&range.end().to_bytes(),
                |_, encoded| {
                    count(encoded, -1);
                    false
                },
            )?;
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
        read().map_err(failed(&self.path))
    }
}

impl Flushed {
    /// A value that does not decode is returned as a single byte. That fails the validator's checksum,
    /// so the validator treats it like any other damaged record.
    pub fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        let found = self.0.get(&key.to_bytes()).map_err(io::Error::other)?;
        Ok(found
            .map(|found| postcard::from_bytes(found.value()).unwrap_or(Value::Inline([0].into()))))
    }

    pub fn keys(&self, range: &RangeInclusive<Key>) -> io::Result<Vec<Key>> {
        let first = range.start().to_bytes();
        let last = range.end().to_bytes();
        let found = self.0.range(&first..=&last).map_err(io::Error::other)?;
        let keys =
            found.map(|entry| Ok(Key::from_bytes(entry.map_err(io::Error::other)?.0.value())));
        keys.filter_map(Result::transpose).collect()
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain data encodes")
}

fn failed(path: &Path) -> impl Fn(redb::Error) -> io::Error {
    move |cause| match cause {
        redb::Error::Io(cause) => at(path)(cause),
        redb::Error::Corrupted(_) => files::unusable(path, cause),
        _ => at(path)(io::Error::other(cause)),
    }
}
