//! The folder `keys/`, which holds the signing keys of a chain that erases keys.
//!
//! An erased key must not survive anywhere, and the write-ahead log and the index leave old bytes behind.
//! So each key has a file of its own, which can be overwritten. The file's name is the record's key in hex,
//! and its contents are the record.
//!
//! While a key is being written or wiped, its file has a temporary name, and opening wipes every such file.
//! So a crash leaves a key either whole or wiped, and never leaves its bytes on the disk without a name.

use std::path::{Path, PathBuf};
use std::{io, ops::RangeInclusive, sync::Arc};

use epoch_compiler::Key;
use zeroize::Zeroizing;

use crate::files::{self, Access, at};

pub(super) struct Secrets {
    pub folder: PathBuf,
}

impl Secrets {
    /// Finishes whatever a crash has interrupted.
    pub fn open(folder: PathBuf) -> io::Result<Self> {
        if files::exists(&folder) {
            // A process that was killed may have renamed a key without a sync. The validator will rely
            // on the keys that it finds, for example by wiping `signing.key`.
            files::system().fsync_folder(&folder).map_err(at(&folder))?;
        }
        let secrets = Self { folder };
        for path in secrets.paths()? {
            if key_of(&path.with_extension("")).is_some_and(|key| secrets.temporary(&key) == path) {
                files::wipe(&path)?;
            }
        }
        Ok(secrets)
    }

    pub fn get(&self, key: &Key) -> io::Result<Option<Arc<[u8]>>> {
        let bytes = files::read_if_present(&self.path(key), u64::MAX)?.map(Zeroizing::new);
        Ok(bytes.map(|bytes| bytes.as_slice().into()))
    }

    pub fn keys(&self, range: &RangeInclusive<Key>) -> io::Result<Vec<Key>> {
        let mut keys: Vec<_> = self.paths()?.iter().filter_map(|path| key_of(path)).collect();
        keys.retain(|key| range.contains(key));
        keys.sort_unstable();
        Ok(keys)
    }

    pub fn put(&self, key: &Key, secret: &[u8]) -> io::Result<()> {
        // A folder that an earlier process made is durable, since opening syncs the one above it.
        if !files::exists(&self.folder) {
            files::create_folder(&self.folder).map_err(at(&self.folder))?;
        }
        let path = self.path(key);
        let temporary = self.temporary(key);
        let write = || {
            // The file gets its name and its length durably before it gets the secret. Otherwise a
            // power cut could keep the secret in a block that no file has, where nothing can wipe it.
            let file =
                files::system().open(&temporary, Access::Overwrite { mode: files::SECRET })?;
            file.write_all_at(&vec![0; secret.len()], 0)?;
            file.fsync()?;
            files::system().fsync_folder(&self.folder)?;
            file.write_all_at(secret, 0)?;
            file.fsync()?;
            files::system().rename(&temporary, &path)?;
            files::system().fsync_folder(&self.folder)
        };
        write().map_err(at(&path))
    }

    /// Wipes the keys one at a time, so a crash can leave the later keys of the range.
    pub fn remove(&self, range: &RangeInclusive<Key>) -> io::Result<()> {
        for key in self.keys(range)? {
            let path = self.path(&key);
            let temporary = self.temporary(&key);
            files::system().rename(&path, &temporary).map_err(at(&path))?;
            files::fsync_parent(&temporary)?;
            files::wipe(&temporary)?;
        }
        Ok(())
    }

    fn path(&self, key: &Key) -> PathBuf {
        self.folder.join(hex::encode(key.to_bytes()))
    }

    fn temporary(&self, key: &Key) -> PathBuf {
        files::temporary(&self.path(key))
    }

    /// Everything in the folder, which is made only when the first key is put.
    fn paths(&self) -> io::Result<Vec<PathBuf>> {
        let names = match files::system().list(&self.folder) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            listed => listed.map_err(at(&self.folder))?,
        };
        Ok(names.iter().map(|name| self.folder.join(name)).collect())
    }
}

fn key_of(path: &Path) -> Option<Key> {
    let bytes = hex::decode(path.file_name()?.as_encoded_bytes()).ok()?;
    Key::from_bytes(bytes.as_array()?)
}
