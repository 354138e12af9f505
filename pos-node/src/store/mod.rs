//! The validator's [`Store`], on disk.
//!
//! A write only changes the [view], which lays the recent changes over the [index] and serves all reads. The rest is done
//! in [stages] that need not hold the validator up:
//!
//! 1. The [writer] puts all the changes since its last sync into one frame of the [write-ahead log](wal). Large values go
//!    to the [payload files](payloads) first, and the frame says where they are.
//! 2. From time to time the [indexer] *flushes* the durable changes to the index.
//!
//! Every file is reached through [`files`](crate::files), so that tests can cut the power under the store.
//!
//! Two kinds of record also live outside the data folder: a [copy of the signer's record](signer),
//! which shows when data has been lost, and [secret keys](secrets), which must be wiped.

mod blocks;
mod case_guard;
mod change;
mod failure;
mod index;
mod index_file;
mod index_health;
mod index_scrub;
mod index_sums;
mod indexer;
mod lock;
mod open;
mod payloads;
mod secrets;
mod signer;
mod sizes;
mod stages;
#[cfg(test)]
mod tests;
mod view;
mod wal;
mod writer;

use std::{fmt, io, ops::RangeInclusive, sync::Arc};

use certify::Epoch;
use epoch_compiler::{BackgroundStore, Key, Records, Store, Table};

use crate::error::Error;
use case_guard::CaseGuard;
use change::{Change, Value};
use index_health::Health;
use lock::FolderLock;
use secrets::Secrets;
use signer::{Owner, Slots};
use stages::{StageThread, Stages};
pub(crate) use view::Reader;
use writer::Group;

/// A value of at least this size goes to the payload files, which costs its group one more sync.
const LARGE: usize = 16 << 10;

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
/// - It checks each page of the index that it reads, and a thread of its own slowly reads the others. Once
///   damage is found it fails, and from then on it refuses to open, with [`Error::Data`].
/// - It does not open without `signer.record`, until an operator has [vouched](Self::set_sign_from).
/// - [`open_validator`](Self::open_validator) passes on the first epoch that is safe to sign in. If
///   that is past 1 and the validator was opened any other way, the step in which it would vote
///   fails, so the vote never leaves the process.
///
/// As a [`BackgroundStore`] it starts two threads, which write and index while the validator goes on.
///
/// After a write or a sync has failed, every later one fails too. Drop the store and open it again.
/// Dropping it loses the writes for which no sync has been started, as a crash would. [`Table::Signer`] is for the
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
    /// It is there once a sync has been started in the background.
    threads: Option<StageThread>,
    reader: Reader,
    stages: Arc<Stages>,
    index_health: Arc<Health>,
    /// The size of the values that have been put since the last sync was started.
    unsynced_bytes: usize,
    owner: Owner,
    /// What an operator last gave to `sign-from`.
    vouched_from: Epoch,
    /// The signer's table, as `signer.record` gets it at the next sync.
    slots: Slots,
    cases: CaseGuard,
    secrets: Secrets,
    /// Whether there are epochs that must not be signed in, and no validator has been told so yet.
    sign_from_unapplied: bool,
    /// It is the last field, so that the folder stays locked until the files above are closed.
    _lock: FolderLock,
}

impl DiskStore {
    pub(crate) fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// Has `alarm` called as soon as any thread fails to write, or finds that the index is damaged. Every later
    /// [`flush`](Self::flush) then fails, and tells the cause.
    pub(crate) fn on_damage(&self, alarm: impl Fn() + Send + Sync + 'static) {
        let alarm = Arc::new(alarm);
        self.stages.failure.set_alarm(alarm.clone());
        self.index_health.on_damage(move || alarm());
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
        self.stages.flush(self.group(), |last| last + 1)
    }

    /// The group that ends with the last change.
    fn group(&self) -> Group {
        let end = self.reader.view.read().unflushed().end;
        Group { end, slots: self.slots.clone(), syncs_signer: true }
    }

    fn put_record(&mut self, key: Key, value: Arc<[u8]>) -> io::Result<()> {
        match key.table {
            // A secret reaches its own file at once, so earlier writes are synced to keep the order.
            Table::Keys => return self.sync().and_then(|()| self.secrets.put(&key, &value)),
            Table::Signer => _ = self.slots.insert(key.number, value.to_vec()),
            Table::Cases if self.cases.put(key, &value) => self.guard_cases()?,
            _ => {}
        }
        self.unsynced_bytes += value.len();
        self.change(Change::Put(key, Value::Inline(value)));
        Ok(())
    }

    fn remove_records(&mut self, range: RangeInclusive<Key>) -> io::Result<()> {
        let table = range.start().table;
        if table == Table::Keys {
            // A secret is wiped at once, so earlier writes are synced to keep the order.
            return self.sync().and_then(|()| self.secrets.remove(&range));
        }
        self.change(Change::Remove(*range.start(), *range.end()));
        match table {
            Table::Signer => self.copy_signer_table(),
            Table::Cases if self.cases.remove(&range) => self.guard_cases(),
            _ => Ok(()),
        }
    }

    fn queue_sync(&mut self, group: Group) {
        self.stages.queue_sync(group, std::mem::take(&mut self.unsynced_bytes));
    }

    /// Does the queued work on this thread. A flush that it calls for is left to the indexer's thread, if there is one.
    fn wait_for_disk(&self) -> io::Result<()> {
        self.stages.write(|| ())?;
        if self.threads.is_none() { self.stages.index() } else { Ok(()) }
    }

    /// Leaves the queued work to the writer's thread, unless the validator is too far ahead of it.
    fn hand_over(&mut self) -> io::Result<()> {
        if self.stages.is_full() {
            return self.wait_for_disk();
        }
        match &self.threads {
            Some(threads) => threads,
            None => self.threads.insert(StageThread::start(&self.stages)?),
        }
        .wake();
        Ok(())
    }

    /// Copies the signer's table to the value that `signer.record` gets at the next sync.
    fn copy_signer_table(&mut self) -> io::Result<()> {
        let mut slots = Slots::new();
        for key in self.keys(Key::span(Table::Signer, 0..=u64::MAX))? {
            slots.extend(self.get(&key)?.map(|value| (key.number, value.to_vec())));
        }
        self.slots = slots;
        Ok(())
    }

    /// The guard goes into the same frame as the change to the cases, so a crash keeps both or neither.
    fn guard_cases(&mut self) -> io::Result<()> {
        self.put_record(case_guard::KEY, self.cases.encode()?)
    }

    /// Adds a change to the next group, and shows it to readers at once.
    fn change(&mut self, change: Change) {
        self.reader.view.write().push(change);
    }

    fn unless_failed(&mut self, write: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        self.stages.failure.check()?;
        write(self).inspect_err(|cause| self.stages.failure.note(cause))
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
        self.queue_sync(self.group());
        self.wait_for_disk()
    }
}

impl BackgroundStore for DiskStore {
    fn start_sync(&mut self) -> io::Result<()> {
        self.unless_failed(|store| {
            store.queue_sync(store.group());
            store.hand_over()
        })
    }

    fn start_journal_sync(&mut self) -> io::Result<()> {
        self.unless_failed(|store| {
            store.queue_sync(Group { syncs_signer: false, ..store.group() });
            store.hand_over()
        })
    }

    fn after_syncs(&mut self, then: Box<dyn FnOnce() + Send>) -> io::Result<()> {
        self.unless_failed(|store| match store.stages.queue_call(then) {
            Some(then) => {
                then();
                Ok(())
            }
            None => store.hand_over(),
        })
    }
}

impl fmt::Debug for DiskStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("DiskStore").field("sign_from", &self.sign_from()).finish_non_exhaustive()
    }
}
