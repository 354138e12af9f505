//! The calls that the node makes on its folder, as traits, so that a test can cut the power under them.
//!
//! The node always runs on [`Real`]. A test can mount a simulated file system for its own thread.
//!
//! Every function that waits for the disk has `fsync` in its name. A test finds the calls by that
//! name, skips each in turn, and demands that a power cut then loses something. A function that only
//! passes such a call on is marked `#[track_caller]`, so that each of its callers is tested alone.

use std::{ffi::OsString, io, path::Path, sync::Arc};

use super::real::Real;

/// How a file is opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    /// Reads and writes a file that exists.
    Update,
    /// Reads and writes a file, which is made if it is missing.
    UpdateOrCreate,
    /// Empties a file, or makes it with this mode, and then reads and writes it.
    Overwrite {
        mode: u32,
    },
}

pub(crate) struct Metadata {
    pub is_folder: bool,
    /// The permission bits.
    pub mode: u32,
}

/// A new, renamed or removed name is durable only after [`fsync_folder`](Self::fsync_folder).
pub(crate) trait FileSystem {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>>;
    /// Reads a file from its start, and stops after `limit` bytes. The file may be a pipe.
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>>;
    fn metadata(&self, path: &Path) -> io::Result<Metadata>;
    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()>;
    /// Both paths must be in the same folder.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes one folder, whose parent must exist.
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    /// The names in a folder, in no particular order.
    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>>;
    #[track_caller]
    fn fsync_folder(&self, folder: &Path) -> io::Result<()>;
}

/// An open file. Its bytes and its length are durable only after [`fsync`](Self::fsync).
pub(crate) trait File: Send + Sync {
    fn len(&self) -> io::Result<u64>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    #[track_caller]
    fn fsync(&self) -> io::Result<()>;
    /// Makes later writes bypass the page cache, where the file system allows that. They must then
    /// be aligned to blocks, both in the file and in memory.
    fn bypass_cache(&self);
    /// Takes an exclusive lock. It fails with [`io::ErrorKind::WouldBlock`] if another has one.
    fn try_lock(&self) -> io::Result<()>;
    /// Closing is not enough to release a lock: a child that another thread has just forked shares it.
    fn unlock(&self) -> io::Result<()>;
}

/// The file system that holds the node's folder.
pub(crate) fn system() -> Arc<dyn FileSystem> {
    #[cfg(test)]
    if let Some(simulated) = super::simulated::mounted() {
        return Arc::new(simulated);
    }
    Arc::new(Real)
}
