//! The validator's [`Store`], on disk.
//!
//! A step's writes go into one frame of the [write-ahead log](wal), after any large values have gone to the
//! [payload files](payloads). From time to time they are *flushed* to the [index], and the log starts over.

mod blocks;
mod case_guard;
mod change;
mod index;
mod payloads;
mod secrets;
mod signer;
#[cfg(test)]
mod tests;
mod view;
mod wal;

use std::collections::{BTreeMap, BTreeSet};
use std::{io, ops::RangeInclusive, path::Path, sync::Arc};

use certify::{Epoch, ValidatorId};
use epoch_compiler::{Key, Records, Store, Table};
use parking_lot::RwLock;

use crate::{error::Error, files};
use case_guard::CaseGuard;
use change::{Change, Value};
use index::{Index, Meta};
use payloads::Payloads;
use secrets::Secrets;
pub(crate) use signer::Owner;
use signer::{Signed, SignerFile};
pub(crate) use view::Reader;
use view::{Recent, View};
use wal::Wal;

/// A value of this size goes to the payload files, which costs its step a second sync.
const LARGE: usize = 16 << 10;
/// There is a flush at least once in this many payload files, since only a flush removes any.
const FILES_A_FLUSH: u64 = 2;
/// And once in this many records, since the validator waits while they go into the index.
const RECORDS_A_FLUSH: usize = 2048;
/// Far more than any epoch writes.
const MAX_FRAMES_PER_EPOCH: u64 = 1 << 32;

const SIGNER: &str = "signer.record";

/// Notes that the keys in `home` are new, and so have signed nothing.
pub(crate) fn mark_unused(home: &Path, id: &ValidatorId) -> Result<(), Error> {
    files::create(&home.join(SIGNER), &signer::unused(id), files::SECRET)
}

/// A frame number that no data folder which is now elsewhere has passed. Going on from it ensures that such a folder,
/// if it is put back, shows as older than the signer's record and does not overwrite it.
///
/// After a power cut, a folder can be ahead of the number `copied` by the frames since its last flush. If the record
/// was lost, only the operator's `sign_from` bounds it.
fn serial_past_other_folders(copied: u64, sign_from: Option<Epoch>) -> u64 {
    let by_epoch = sign_from.map_or(0, |epoch| epoch.0.saturating_mul(MAX_FRAMES_PER_EPOCH));
    // The cap leaves room to count on, whatever epoch the operator gave.
    by_epoch.min(u64::MAX / 2).max(copied.saturating_add(wal::MAX_FRAMES + 1))
}

pub(crate) struct DiskStore {
    reader: Reader,
    index: Index,
    /// As of the last sync, but for the number of the payload file, which is that of the last flush.
    meta: Meta,
    wal: Wal,
    /// The encoded changes since the last sync.
    frame: Vec<u8>,
    payloads: Payloads,
    /// Payload files that may have no record left.
    suspects: BTreeSet<u64>,
    signer: SignerFile,
    cases: CaseGuard,
    secrets: Secrets,
}

impl DiskStore {
    /// Opens the store in a node's folder, or makes it. `sign_from` is the operator's word that the node has
    /// signed nothing from that epoch on; it is needed if the signer's record cannot tell, and is then kept.
    pub fn open(home: &Path, owner: Owner, sign_from: Option<Epoch>) -> Result<Self, Error> {
        let (data, signer_path) = (home.join("data"), home.join(SIGNER));
        let unused =
            std::fs::read(&signer_path).is_ok_and(|bytes| bytes == signer::unused(&owner.id));
        let (signed, used) = (Signed::read(&signer_path)?, !unused || data.exists());
        let unknown = |why: &str| {
            let remedy = "so nothing tells what this node has signed. Ask another node for the current epoch, and \
                          run `sign-from` with --epoch set to two more, or to 1 if these keys have never run";
            Error::file(&signer_path, format!("{why}, {remedy}"))
        };
        let mut signed = match signed.filter(|signed| signed.owner.id == owner.id) {
            Some(Signed { owner: Owner { chain, .. }, .. }) if chain != owner.chain => {
                let reason = format!(
                    "belongs to another chain, {}, and genesis.json is that of {}. Put back the genesis that this \
                     node ran. If that was the wrong one, move data/ and this file away, and run `sign-from`",
                    chain.0, owner.chain.0
                );
                return Err(Error::file(&signer_path, reason));
            }
            Some(signed) => signed,
            None if used && sign_from.is_none() => {
                return Err(unknown("is missing, is damaged or belongs to other keys"));
            }
            None => Signed { owner, serial: 0, sign_from: Epoch(1), slots: BTreeMap::new() },
        };
        signed.sign_from = sign_from.unwrap_or(signed.sign_from);
        let copied = signed.serial;
        let signer = SignerFile::create(&signer_path, signed).map_err(Error::Disk)?;
        let (mut store, highest) = Self::load(home, signer).map_err(Error::store)?;

        let (reached, durable) = (store.meta.serial, highest.max(copied));
        if reached < highest && copied < highest && sign_from.is_none() {
            return Err(unknown("is older than the damage in data/journal.wal"));
        }
        let mut mend = || {
            if reached < durable {
                tracing::warn!(
                    "the data folder is damaged, was restored or was removed, and has lost its last synced \
                     steps. The node signs nothing in an epoch whose journal is short. Transactions that only it \
                     had accepted must be submitted again"
                );
                for (number, value) in store.signer.signed.slots.clone() {
                    store.put(*Key::span(Table::Signer, number..=number).start(), value.into())?;
                }
            }
            let lost_case;
            (store.cases, lost_case) = CaseGuard::load(&store)?;
            if let Some(epoch) = lost_case.filter(|_| reached < durable) {
                tracing::warn!(
                    %epoch,
                    "the data folder has lost what this node said about a fork, so it takes no part in the \
                     recovery of this epoch or an earlier one"
                );
            }
            // The first release opens cases without a guard.
            if store.cases.has_open_case() {
                store.guard_cases()?;
            }
            store.meta.serial = durable.max(serial_past_other_folders(copied, sign_from));
            store.copy_signer_table()?;
            store.flush()
        };
        mend().map_err(Error::store)?;
        Ok(store)
    }

    /// Also gives the highest serial number in the write-ahead log, which is past the store's if that is damaged.
    fn load(home: &Path, signer: SignerFile) -> io::Result<(Self, u64)> {
        let data = home.join("data");
        files::create_folder(&data)?;
        let (index, wal) = (data.join("index.redb"), data.join("journal.wal"));
        // The index is made first. A new one would know of no payload file, and they would all be removed.
        if !index.exists() && (wal.exists() || data.join("payloads").exists()) {
            return Err(files::unusable(&index, "is missing; put it back, or move data/ away"));
        }
        let (index, mut meta) = Index::open(&index)?;
        let (wal, found) = Wal::open(&wal, meta.salt, meta.serial)?;
        let mut recent = Recent::default();
        for body in &found.bodies {
            let mut rest = body.as_slice();
            while !rest.is_empty() {
                let change;
                (change, rest) = postcard::take_from_bytes(rest).map_err(io::Error::other)?;
                if let Change::Put(_, Value::Payload(place)) = change {
                    meta.file = meta.file.max(place.file);
                }
                recent.apply(change);
            }
        }
        meta.serial += found.bodies.len() as u64;
        let payloads = Payloads::open(data.join("payloads"), meta.file)?;
        let view = View { recent, flushed: index.flushed()?, unsynced: BTreeMap::new() };
        let reader = Reader { view: Arc::new(RwLock::new(view)), payloads: data.join("payloads") };
        let (suspects, secrets) =
            (payloads.list()?.into_iter().collect(), Secrets(home.join("keys")));
        Ok((
            Self {
                reader,
                index,
                meta,
                wal,
                frame: Vec::new(),
                payloads,
                suspects,
                signer,
                cases: CaseGuard::default(),
                secrets,
            },
            found.highest,
        ))
    }

    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// The node must sign nothing in or about earlier epochs.
    pub fn sign_from(&self) -> Epoch {
        self.signer.signed.sign_from.max(self.cases.sign_from())
    }

    /// Makes everything durable in the index, and removes the payload files that nothing lies in.
    pub fn flush(&mut self) -> io::Result<()> {
        self.payloads.sync()?;
        (self.meta.serial, self.meta.file) = (self.meta.serial + 1, self.payloads.current());
        self.suspects.extend(self.index.flush(&self.reader.view.read().recent, self.meta)?);
        let fresh = View {
            recent: Recent::default(),
            flushed: self.index.flushed()?,
            unsynced: BTreeMap::new(),
        };
        let stale = std::mem::replace(&mut *self.reader.view.write(), fresh);
        drop(stale);
        self.wal.rewind();
        self.note_durable()?;
        self.signer.sync()?;
        for file in self.suspects.extract_if(.., |file| !self.payloads.is_open(*file)) {
            if !self.index.uses(file)? {
                self.payloads.remove(file)?;
            }
        }
        Ok(())
    }

    fn note_durable(&mut self) -> io::Result<()> {
        self.frame.clear();
        self.signer.advance(self.meta.serial)
    }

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
        self.put(case_guard::KEY, self.cases.encode()?)
    }

    fn change(&mut self, change: Change) -> io::Result<()> {
        postcard::to_io(&change, &mut self.frame).map_err(io::Error::other)?;
        self.reader.view.write().recent.apply(change);
        Ok(())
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

/// A secret is written or wiped at once, so what came before it is synced first.
impl Store for DiskStore {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> io::Result<()> {
        match key.table {
            Table::Keys => return self.sync().and_then(|()| self.secrets.put(&key, &value)),
            Table::Signer => _ = self.signer.signed.slots.insert(key.number, value.to_vec()),
            Table::Cases if self.cases.put(key, &value) => self.guard_cases()?,
            _ => {}
        }
        if value.len() < LARGE {
            return self.change(Change::Put(key, Value::Inline(value)));
        }
        let place = self.payloads.put(&value)?;
        self.suspects.insert(place.file);
        self.reader.view.write().unsynced.insert(place, value);
        self.change(Change::Put(key, Value::Payload(place)))
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> io::Result<()> {
        let (first, last) = range.clone().into_inner();
        match first.table {
            Table::Keys => self.sync().and_then(|()| self.secrets.remove(&range)),
            Table::Signer => {
                self.change(Change::Remove(first, last)).and_then(|()| self.copy_signer_table())
            }
            Table::Cases if self.cases.remove(&range) => {
                self.change(Change::Remove(first, last)).and_then(|()| self.guard_cases())
            }
            _ => self.change(Change::Remove(first, last)),
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        if self.frame.is_empty() {
            return Ok(());
        }
        if !self.wal.has_room(&self.frame)
            || self.payloads.current() >= self.meta.file + FILES_A_FLUSH
            || self.reader.view.read().recent.written.len() >= RECORDS_A_FLUSH
        {
            return self.flush();
        }
        self.payloads.sync()?;
        self.reader.view.write().unsynced.clear();
        self.meta.serial += 1;
        self.wal.commit(self.meta.serial, &self.frame)?;
        self.note_durable()
    }
}
