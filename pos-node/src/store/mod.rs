//! The validator's [`Store`], on disk.
//!
//! All the writes of a step go into one frame of the [write-ahead log](wal), so that one sync makes
//! them durable. Large values go to the [payload files](payloads) first, and the frame says where
//! they are. From time to time a *flush* moves the frames into the [index], and the log starts over.
//! Reads go through a [view] of the recent writes over the index. Every file is reached through
//! [`files`](crate::files), so that tests can cut the power under the store.
//!
//! Two kinds of record also live outside the data folder: a [copy of the signer's record](signer),
//! which shows when data has been lost, and [secret keys](secrets), which must be wiped.

mod blocks;
mod case_guard;
mod change;
mod index;
mod index_file;
mod lock;
mod open;
mod payloads;
mod secrets;
mod signer;
mod sizes;
#[cfg(test)]
mod tests;
mod view;
mod wal;

use std::collections::{BTreeMap, BTreeSet};
use std::{fmt, io, ops::RangeInclusive, sync::Arc};

use epoch_compiler::{Key, Records, Store, Table};

use crate::error::Error;
use case_guard::CaseGuard;
use change::{Change, Value};
use index::{Index, Meta};
use lock::FolderLock;
use payloads::Payloads;
use secrets::Secrets;
use signer::SignerFile;
use sizes::Sizes;
pub(crate) use view::Reader;
use view::{Recent, View};
use wal::Wal;

/// A value of at least this size goes to the payload files, which costs its step one more sync.
const LARGE: usize = 16 << 10;
/// Only a flush removes payload files, so this limits how long unused ones stay on the disk.
const MAX_PAYLOAD_FILES_PER_FLUSH: u64 = 2;

/// The name of the file that holds the copy of the signer's record.
const SIGNER: &str = "signer.record";
/// What an operator does about damage in the data folder.
const REPAIR: &str = "move data/ away, keep signer.record, and start the node again";

/// The node's [`Store`], for a team that drives a [`Validator`](epoch_compiler::Validator) itself.
///
/// It keeps `data/`, `keys/`, `signer.record` and `lock` in one folder, in the node's own formats.
/// Besides storing records, it protects one validator from signing twice:
///
/// - It locks the folder for as long as it is open.
/// - It notices when `data/` is damaged, restored or gone, and the validator then sits out the epoch.
/// - It verifies the whole index when it opens, and fails with [`Error::Data`] if that is damaged.
/// - It does not open without `signer.record`, until an operator has [vouched](Self::set_sign_from).
/// - [`open_validator`](Self::open_validator) passes on the first epoch that is safe to sign in. If
///   that is past 1 and the validator was opened any other way, the step in which it would vote
///   fails, so the vote never leaves the process.
///
/// After a write or a sync has failed, every later one fails too. Drop the store and open it again.
/// Dropping it loses the writes since the last sync, as a crash would. [`Table::Signer`] is for the
/// validator alone, since the whole table must fit one sector. A crash during a removal from
/// [`Table::Keys`] leaves each key of the range either whole or wiped.
///
/// ```
/// use certify::{Epoch, SecretKey, ValidatorId};
/// use epoch_compiler::ChainId;
/// use pos_node::{DiskStore, Error};
///
/// # let folder = tempfile::tempdir()?;
/// # let id = ValidatorId::of(&SecretKey::from_seed([1; 32]).public());
/// # let chain = ChainId(Default::default());
/// DiskStore::init(&folder, id)?; // Once, when the key is made.
/// let store = DiskStore::open(&folder, id, chain)?;
/// assert_eq!(store.sign_from(), Epoch(1));
/// assert!(matches!(DiskStore::open(&folder, id, chain), Err(Error::Locked { .. })));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct DiskStore {
    sizes: Sizes,
    reader: Reader,
    index: Index,
    /// Its `serial` is that of the last sync, and its `file` that of the last flush.
    meta: Meta,
    wal: Wal,
    /// The encoded changes since the last sync.
    frame: Vec<u8>,
    payloads: Payloads,
    /// The payload files that may have lost their last record. A flush removes those that have.
    maybe_unused_files: BTreeSet<u64>,
    signer: SignerFile,
    cases: CaseGuard,
    secrets: Secrets,
    /// Whether there are epochs that must not be signed in, and no validator has been told so yet.
    sign_from_unapplied: bool,
    /// After a failure nothing tells what reached the disk, and a second `fsync` may falsely succeed.
    write_failed: bool,
    /// It is the last field, so that the folder stays locked until the files above are closed.
    _lock: FolderLock,
}

impl DiskStore {
    pub(crate) fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// Has `alarm` called as soon as any thread finds that the index is damaged. Every later
    /// [`flush`](Self::flush) then fails, and tells the damage.
    pub(crate) fn on_damage(&self, alarm: impl Fn() + Send + Sync + 'static) {
        self.index.health.on_damage(alarm);
    }

    /// The validator knows only records. If it has failed on one, this logs the file and the repair.
    pub(crate) fn log_damaged_file(&self, error: &Error) {
        match error {
            Error::Validator(epoch_compiler::Error::Damaged(key)) => {
                let file = self.reader.payload_file(key);
                let path = file.as_deref().or(self.reader.payloads.parent());
                path.inspect(|path| tracing::error!("{}: is damaged; {REPAIR}", path.display()));
            }
            Error::Validator(epoch_compiler::Error::NoKey(_)) => tracing::error!(
                "{}: is lost or damaged, so this id cannot sign again; unbond through another node, \
                 and bond to a new validator",
                self.secrets.folder.display()
            ),
            _ => {}
        }
    }

    /// Makes every write durable in the index, and removes the payload files that no record uses.
    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.flush_as(self.meta.serial + 1)
    }

    /// Flushes, and gives the result this serial number. No frame may have a higher one.
    fn flush_as(&mut self, serial: u64) -> io::Result<()> {
        self.payloads.fsync()?;
        self.meta.serial = serial;
        self.meta.file = self.payloads.current();
        let shrunk_files = self.index.flush(&self.reader.view.read().recent, self.meta)?;
        self.maybe_unused_files.extend(shrunk_files);
        let fresh = View {
            recent: Recent::default(),
            flushed: self.index.flushed()?,
            unsynced: BTreeMap::new(),
        };
        // The old view is freed after the lock is released, so that readers do not wait for that.
        let stale = std::mem::replace(&mut *self.reader.view.write(), fresh);
        drop(stale);
        self.wal.rewind();
        self.note_durable()?;
        // This keeps the data from getting more than one write-ahead log ahead of the record.
        self.signer.fsync()?;
        for file in self.maybe_unused_files.extract_if(.., |file| !self.payloads.is_open(*file)) {
            if !self.index.uses(file)? {
                self.payloads.remove(file)?;
            }
        }
        Ok(())
    }

    fn put_record(&mut self, key: Key, value: Arc<[u8]>) -> io::Result<()> {
        match key.table {
            // A secret reaches its own file at once, so earlier writes are synced to keep the order.
            Table::Keys => return self.commit().and_then(|()| self.secrets.put(&key, &value)),
            Table::Signer => _ = self.signer.signed.slots.insert(key.number, value.to_vec()),
            Table::Cases if self.cases.put(key, &value) => self.guard_cases()?,
            _ => {}
        }
        if value.len() < LARGE {
            return self.change(Change::Put(key, Value::Inline(value)));
        }
        let place = self.payloads.put(&value)?;
        self.maybe_unused_files.insert(place.file);
        self.reader.view.write().unsynced.insert(place, value);
        self.change(Change::Put(key, Value::Payload(place)))
    }

    fn remove_records(&mut self, range: RangeInclusive<Key>) -> io::Result<()> {
        let removal = Change::Remove(*range.start(), *range.end());
        match range.start().table {
            // A secret is wiped at once, so earlier writes are synced to keep the order.
            Table::Keys => self.commit().and_then(|()| self.secrets.remove(&range)),
            Table::Signer => self.change(removal).and_then(|()| self.copy_signer_table()),
            Table::Cases if self.cases.remove(&range) => {
                self.change(removal).and_then(|()| self.guard_cases())
            }
            _ => self.change(removal),
        }
    }

    /// Makes the changes since the last sync durable: as one frame, or by a flush if one is due.
    fn commit(&mut self) -> io::Result<()> {
        if self.frame.is_empty() {
            return Ok(());
        }
        if !self.wal.has_room(&self.frame)
            || self.payloads.current() >= self.meta.file + MAX_PAYLOAD_FILES_PER_FLUSH
            || self.reader.view.read().recent.written.len() >= self.sizes.records_per_flush
        {
            return self.flush();
        }
        // The payloads come first, so that a durable frame never points at bytes that are not.
        self.payloads.fsync()?;
        self.reader.view.write().unsynced.clear();
        self.meta.serial += 1;
        self.wal.commit(self.meta.serial, &self.frame)?;
        self.note_durable()
    }

    /// Starts the next frame, and tells `signer.record` that this one is durable.
    fn note_durable(&mut self) -> io::Result<()> {
        self.frame.clear();
        self.signer.advance(self.meta.serial)
    }

    /// Copies the signer's table to the value that `signer.record` gets at the next sync.
    fn copy_signer_table(&mut self) -> io::Result<()> {
        let mut slots = BTreeMap::new();
        for key in self.keys(Key::span(Table::Signer, 0..=u64::MAX))? {
            slots.extend(self.get(&key)?.map(|value| (key.number, value.to_vec())));
        }
        self.signer.signed.slots = slots;
        Ok(())
    }

    /// The guard goes into the same frame as the change to the cases, so a crash keeps both or neither.
    fn guard_cases(&mut self) -> io::Result<()> {
        self.put_record(case_guard::KEY, self.cases.encode()?)
    }

    /// Adds a change to the next frame, and shows it to readers at once.
    fn change(&mut self, change: Change) -> io::Result<()> {
        postcard::to_io(&change, &mut self.frame).map_err(io::Error::other)?;
        self.reader.view.write().recent.apply(change);
        Ok(())
    }

    fn unless_failed(&mut self, write: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        if self.write_failed {
            return Err(io::Error::other("an earlier write failed; open the store again"));
        }
        write(self).inspect_err(|_| self.write_failed = true)
    }
}

impl Records for DiskStore {
    fn get(&self, key: &Key) -> io::Result<Option<Arc<[u8]>>> {
        if key.table == Table::Keys { self.secrets.get(key) } else { self.reader.get(key) }
    }

    fn keys(&self, range: RangeInclusive<Key>) -> io::Result<Vec<Key>> {
        if range.start().table == Table::Keys {
            self.secrets.keys(&range)
        } else {
            self.reader.keys(range)
        }
    }
}

impl Store for DiskStore {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> io::Result<()> {
        self.unless_failed(|store| {
            // A validator writes to one of these tables before any vote or testimony leaves it.
            if store.sign_from_unapplied && matches!(key.table, Table::Signer | Table::Cases) {
                return Err(io::Error::other(format!(
                    "nothing may be signed before epoch {}; use DiskStore::open_validator",
                    store.sign_from()
                )));
            }
            store.put_record(key, value)
        })
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> io::Result<()> {
        self.unless_failed(|store| store.remove_records(range))
    }

    fn sync(&mut self) -> io::Result<()> {
        self.unless_failed(Self::commit)
    }
}

impl fmt::Debug for DiskStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("DiskStore").field("sign_from", &self.sign_from()).finish_non_exhaustive()
    }
}
