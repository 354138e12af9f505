//! The folder `keys/`, which holds the signing keys of a chain that erases keys.
//!
//! An erased key must not survive anywhere, and the write-ahead log and the index leave old bytes behind.
//! So each key has a file of its own, which can be overwritten. The file's name is the record's key in hex,
//! and its contents are the record.

use std::{fs, io, ops::RangeInclusive, path::PathBuf, sync::Arc};

use epoch_compiler::Key;
use zeroize::Zeroizing;

use crate::files::{self, at};

pub(super) struct Secrets(pub PathBuf);

impl Secrets {
    fn path(&self, key: &Key) -> PathBuf {
        self.0.join(hex::encode(key.to_bytes()))
    }

    pub fn get(&self, key: &Key) -> io::Result<Option<Arc<[u8]>>> {
        let path = self.path(key);
        let bytes = path
            .exists()
            .then(|| fs::read(&path).map(Zeroizing::new))
            .transpose()
            .map_err(at(&path))?;
        Ok(bytes.map(|bytes| bytes.as_slice().into()))
    }

    pub fn keys(&self, range: &RangeInclusive<Key>) -> io::Result<Vec<Key>> {
        let entries =
            self.0.exists().then(|| fs::read_dir(&self.0)).transpose().map_err(at(&self.0))?;
        let mut keys = Vec::new();
        for entry in entries.into_iter().flatten() {
            let name = hex::decode(entry?.file_name().as_encoded_bytes()).ok();
            keys.extend(
                name.and_then(|name| Key::from_bytes(name.as_array()?))
                    .filter(|key| range.contains(key)),
            );
        }
        keys.sort_unstable();
        Ok(keys)
    }

    pub fn put(&self, key: &Key, secret: &[u8]) -> io::Result<()> {
        files::create_folder(&self.0)?;
        files::replace(&self.path(key), secret, files::SECRET)
    }

    pub fn remove(&self, range: &RangeInclusive<Key>) -> io::Result<()> {
        self.keys(range)?.iter().try_for_each(|key| files::wipe(&self.path(key)))
    }
}
