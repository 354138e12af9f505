//! Opens a [`DiskStore`], and works out from which epoch its owner may sign.
//!
//! Opening replays the write-ahead log, and compares the result with `signer.record`, which lies
//! outside the data folder. If the data has lost steps that were synced, the signer's table is put
//! back from that file. The validator then sees that its journal is too short, and sits out the epoch.

use std::collections::BTreeMap;
use std::{io, path::Path, sync::Arc, time::Duration};

use certify::{Epoch, ValidatorId};
use epoch_compiler::{
    ChainId, Genesis, Key, Options, Registry, StakeFunction, Store, Table, Validator,
};
use parking_lot::RwLock;

use super::change::{Change, Value};
use super::signer::{self, Owner, Signed, SignerFile};
use super::view::{Reader, View};
use super::{DiskStore, REPAIR, SIGNER, case_guard::CaseGuard, index::Index, lock::FolderLock};
use super::{indexer::Indexer, stages::Stages, writer::Writer};
use super::{payloads, payloads::Payloads, secrets::Secrets, sizes::Sizes, wal::Wal};
use crate::error::Error;
use crate::files::{self, at};

/// Far more frames than any epoch writes.
const MAX_FRAMES_PER_EPOCH: u64 = 1 << 32;

/// The serial numbers of two frames in the write-ahead log.
struct Serials {
    /// The last that could be replayed.
    replayed: u64,
    /// The highest, which is past that one if a damaged frame has cut the replay short.
    highest: u64,
}

impl DiskStore {
    /// Makes `folder` if it is missing, and records in it that the keys of `id` have never signed.
    ///
    /// Call it once, when you make those keys, and never because [`open`](Self::open) has failed:
    /// keys that have forgotten what they signed can be slashed. It overwrites no record. The
    /// commands `init` and `keygen` have done it for their folders.
    pub fn init(folder: impl AsRef<Path>, id: ValidatorId) -> Result<(), Error> {
        let folder = folder.as_ref();
        files::create_folder(folder).map_err(|cause| Error::file(folder, cause))?;
        files::create(&folder.join(SIGNER), &signer::unused(&id), files::SECRET)
    }

    /// Opens the store of the validator `id` on `chain`, and locks the folder until it is dropped.
    ///
    /// It fails with [`Error::Locked`] if the folder is in use, and with [`Error::SignerRecord`] if
    /// nothing tells what `id` has signed. The first opening binds the folder to `chain`.
    pub fn open(folder: impl AsRef<Path>, id: ValidatorId, chain: ChainId) -> Result<Self, Error> {
        let mut store =
            Self::open_with(folder.as_ref(), Owner { id, chain }, None, Sizes::default())?;
        store.sign_from_unapplied = store.sign_from() > Epoch(1);
        Ok(store)
    }

    /// Records an operator's word that `id` has signed nothing in `epoch` or later, for a folder
    /// whose `signer.record` was lost, damaged or restored. The store must not be open.
    ///
    /// Give two more than another node's current epoch. Call it only when a person asks for it: a
    /// program that called it at every start would vouch for every later loss too.
    pub fn set_sign_from(
        folder: impl AsRef<Path>,
        id: ValidatorId,
        chain: ChainId,
        epoch: Epoch,
    ) -> Result<(), Error> {
        Self::open_with(folder.as_ref(), Owner { id, chain }, Some(epoch), Sizes::default())
            .map(drop)
    }

    /// The first epoch that the owner may sign in, or about. It is past 1 once an operator has
    /// [set it](Self::set_sign_from), or the records of a fork have been closed or lost.
    pub fn sign_from(&self) -> Epoch {
        self.vouched_from.max(self.cases.sign_from())
    }

    /// Opens a validator on this store. Use it in place of [`Validator::open`]: it raises
    /// `options.sign_from` to [the store's](Self::sign_from), and refuses any other id or chain than
    /// the store was opened for.
    pub fn open_validator<S: StakeFunction>(
        &mut self,
        genesis: &Genesis<S>,
        registry: &Registry,
        mut options: Options,
        now: Duration,
    ) -> Result<Validator<S>, Error> {
        let owner = self.owner;
        if genesis.id()? != owner.chain {
            return Err(epoch_compiler::Error::OtherChain.into());
        }
        let ids = options.identities.iter().map(|identity| &identity.id);
        if let Some(other) = ids.chain(&options.stored).find(|id| **id != owner.id) {
            return Err(Error::OtherIdentity(*other));
        }
        options.sign_from = options.sign_from.max(self.sign_from());
        self.sign_from_unapplied = false;
        Ok(Validator::open(genesis, registry, options, self, now)?)
    }

    /// `sign_from` is the operator's word, if there is one. It is kept in `signer.record`.
    pub(super) fn open_with(
        home: &Path,
        owner: Owner,
        sign_from: Option<Epoch>,
        sizes: Sizes,
    ) -> Result<Self, Error> {
        let lock = FolderLock::acquire(home)?;
        let signed = read_signer_record(home, owner, sign_from)?;
        // Three serial numbers of frames tell what has been lost: the last that `signer.record`
        // knows of, the last that could be replayed, and the highest in the write-ahead log.
        let recorded = signed.serial;
        let signer = SignerFile::create(&home.join(SIGNER), signed.clone()).map_err(Error::Disk)?;
        let (mut store, Serials { replayed, highest }) =
            Self::load(home, (signer, signed), lock, sizes).map_err(Error::store)?;
        if replayed < highest && recorded < highest && sign_from.is_none() {
            return Err(unknown_history(home, "is older than the damage in data/journal.wal"));
        }
        let durable = highest.max(recorded);
        let next_serial = durable.max(serial_past_other_folders(recorded, sign_from, sizes));
        store.reconcile(replayed < durable, next_serial).map_err(Error::store)?;
        store.warn_of_missing_payloads().map_err(Error::store)?;
        Ok(store)
    }

    /// Reads the data folder.
    fn load(
        home: &Path,
        (signer, signed): (SignerFile, Signed),
        lock: FolderLock,
        sizes: Sizes,
    ) -> io::Result<(Self, Serials)> {
        let data = home.join("data");
        files::create_folder(&data).map_err(at(&data))?;
        let index_path = data.join("index.redb");
        let wal_path = data.join("journal.wal");
        let payloads_path = data.join("payloads");
        // The index is always made first, so it has been lost if the others exist without it. A new
        // index would refer to no payload file, and the next flush would remove them all.
        if !files::exists(&index_path)
            && (files::exists(&wal_path) || files::exists(&payloads_path))
        {
            let reason = format!("is missing; put it back, or {REPAIR}");
            return Err(files::unusable(&index_path, reason));
        }
        let (index, mut meta) = Index::open(&index_path, sizes)?;
        let (wal, found) = Wal::open(&wal_path, meta.salt, meta.serial, sizes)?;
        // One flipped bit can take redb back to its previous commit, whose checksums are all right.
        if found.is_ahead_of_index {
            return Err(index.health.report("it is older than journal.wal"));
        }
        // This syncs the data folder, and so makes the name of the write-ahead log durable too.
        files::create_folder(&payloads_path).map_err(at(&payloads_path))?;
        let mut view = View::new(index.flushed()?);
        for body in &found.bodies {
            let mut unread = body.as_slice();
            while !unread.is_empty() {
                let (change, rest) = postcard::take_from_bytes(unread).map_err(|cause| {
                    files::unusable(&wal_path, format_args!("is damaged ({cause}); {REPAIR}"))
                })?;
                unread = rest;
                if let Change::Put(_, Value::Payload(place)) = change {
                    meta.file = meta.file.max(place.file);
                }
                view.push(change);
            }
        }
        meta.serial += found.bodies.len() as u64;
        let payloads = Payloads::open(payloads_path.clone(), meta.file, sizes)?;
        let reader = Reader { view: Arc::new(RwLock::new(view)), payloads: payloads_path };
        let index_health = index.health.clone();
        let indexer = Indexer::new(index, payloads.list()?, reader.clone());
        let writer = Writer::new(sizes, reader.clone(), meta, (wal, payloads, signer));
        let store = Self {
            threads: None,
            reader,
            stages: Arc::new(Stages::new(writer, indexer)),
            index_health,
            unsynced_bytes: 0,
            owner: signed.owner,
            vouched_from: signed.sign_from,
            slots: signed.slots,
            cases: CaseGuard::default(),
            secrets: Secrets::open(home.join("keys"))?,
            sign_from_unapplied: false,
            _lock: lock,
        };
        Ok((store, Serials { replayed: meta.serial, highest: found.highest }))
    }

    /// Makes the data folder and `signer.record` agree, durably, and counts frames on from `serial`.
    fn reconcile(&mut self, lost_steps: bool, serial: u64) -> io::Result<()> {
        if lost_steps {
            tracing::warn!(
                "the data folder is damaged, was restored or was removed, and has lost its last synced \
                 steps. The node signs nothing in an epoch whose journal is short. Transactions that only it \
                 had accepted must be submitted again"
            );
            for (number, value) in self.slots.clone() {
                self.put(*Key::span(Table::Signer, number..=number).start(), value.into())?;
            }
        }
        let (cases, lost_case) = CaseGuard::load(self)?;
        self.cases = cases;
        if let Some(epoch) = lost_case.filter(|_| lost_steps) {
            tracing::warn!(
                %epoch,
                "the data folder has lost what this node said about a fork, so it takes no part in the \
                 recovery of this epoch or an earlier one"
            );
        }
        // The first release wrote no guard, so a case that it opened gets one now.
        if self.cases.has_open_case() {
            self.guard_cases()?;
        }
        self.copy_signer_table()?;
        // It does not count as a step, or the number would creep up whenever an opening is interrupted.
        self.stages.flush(self.group(), |_| serial)
    }

    /// The node runs on without a payload file, unless the validator needs a record in it.
    fn warn_of_missing_payloads(&self) -> io::Result<()> {
        let used = self.stages.indexer.used_files()?.into_iter();
        let paths = used.map(|file| payloads::path(&self.reader.payloads, file));
        for path in paths.filter(|path| !files::exists(path)) {
            tracing::warn!(
                "{}: is missing, so the batches in it are lost; put it back, or {REPAIR}",
                path.display()
            );
        }
        Ok(())
    }
}

/// Reads `signer.record`. Without a sound one it starts a new record, but only if the keys are known
/// to be unused or the operator has given `sign_from`.
fn read_signer_record(
    home: &Path,
    owner: Owner,
    sign_from: Option<Epoch>,
) -> Result<Signed, Error> {
    let path = home.join(SIGNER);
    let may_have_signed =
        !signer::is_unused(&path, &owner.id)? || files::exists(&home.join("data"));
    let mut signed = match Signed::read(&path)?.filter(|signed| signed.owner.id == owner.id) {
        Some(Signed { owner: Owner { chain, .. }, .. }) if chain != owner.chain => {
            let reason = format!(
                "belongs to another chain, {}, and genesis.json is that of {}. Put back the genesis that this \
                 node ran. If that was the wrong one, move data/ and this file away, and run `sign-from`",
                chain.0, owner.chain.0
            );
            return Err(Error::file(&path, reason));
        }
        Some(signed) => signed,
        None if may_have_signed && sign_from.is_none() => {
            return Err(unknown_history(home, "is missing, is damaged or belongs to other keys"));
        }
        None => Signed { owner, serial: 0, sign_from: Epoch(1), slots: BTreeMap::new() },
    };
    signed.sign_from = sign_from.unwrap_or(signed.sign_from);
    Ok(signed)
}

fn unknown_history(home: &Path, reason: &str) -> Error {
    Error::SignerRecord { path: home.join(SIGNER), reason: reason.into() }
}

/// A serial number at least as high as that of any copy of the data folder, such as a backup. Counting on
/// from it means that a copy which is put back looks older than `signer.record`, and so cannot
/// overwrite the record.
///
/// After a power cut, a copy can be ahead of the `recorded` number by one write-ahead log of frames
/// and one flush. An opening that was interrupted leaves it at the number that this function gives.
/// If the record was lost, the only bound is the operator's `sign_from`.
fn serial_past_other_folders(recorded: u64, sign_from: Option<Epoch>, sizes: Sizes) -> u64 {
    let by_epoch = sign_from.map_or(0, |epoch| epoch.0.saturating_mul(MAX_FRAMES_PER_EPOCH));
    // The cap leaves room to count on, whatever epoch the operator gave.
    by_epoch.min(u64::MAX / 2).max(recorded.saturating_add(sizes.frames_per_flush() + 1))
}
