//! A store with small parts, on the simulated file system.

use std::{collections::BTreeMap, io, path::Path, sync::Arc};

use epoch_compiler::{Key, Records};

use super::OWNER;
use crate::files::simulated::{Disk, Mount};
use crate::store::{DiskStore, blocks::BLOCK, case_guard, index::Index, sizes::Sizes, wal::Wal};
use crate::{error::Error, files};

/// Neither this folder nor its parent exists on a new disk.
pub const HOME: &str = "/nodes/first";

/// Two large values fill a payload file.
pub const SIZES: Sizes = Sizes {
    wal: 6 * BLOCK,
    payload_file: 30_000,
    write_buffer: 2 * BLOCK,
    changes_per_flush: 12,
    index_cache: 1 << 20,
    first_scrub: None,
};

pub type Contents = BTreeMap<Key, Arc<[u8]>>;

pub fn open() -> Result<DiskStore, Error> {
    DiskStore::open_with(Path::new(HOME), OWNER, None, SIZES)
}

/// Every record that a validator could have put.
pub fn contents(store: &dyn Records) -> io::Result<Contents> {
    let tables = (0..).map_while(|table| Key::from_bytes(&[table; Key::SIZE]));
    let mut contents = Contents::new();
    for table in tables.map(|key| key.table) {
        for key in store.keys(Key::span(table, 0..=u64::MAX))? {
            contents.insert(key, store.get(&key)?.expect("the key was listed"));
        }
    }
    contents.remove(&case_guard::KEY);
    Ok(contents)
}

/// Renames something in the node's folder.
pub fn rename(from: &str, to: &str) {
    files::system().rename(&Path::new(HOME).join(from), &Path::new(HOME).join(to)).unwrap();
}

/// The serial number of the last step in the data folder.
pub fn serial_of_data(disk: &Disk) -> io::Result<u64> {
    let mount = Mount::new(disk.clone());
    let data = Path::new(HOME).join("data");
    let (_index, meta) = Index::open(&data.join("index.redb"), SIZES)?;
    let (_, found) = Wal::open(&data.join("journal.wal"), meta.salt, meta.serial, SIZES)?;
    mount.freeze();
    Ok(found.highest)
}
