//! Keeps a second node out of a folder. Two nodes with the same keys would sign conflicting things.

use std::fs::{File, TryLockError};
use std::path::Path;

use crate::error::Error;

/// An exclusive lock on a node's folder. The system releases it if the process dies.
pub(super) struct FolderLock(File);

impl FolderLock {
    pub fn acquire(folder: &Path) -> Result<Self, Error> {
        let path = folder.join("lock");
        let file = File::create(&path).map_err(|cause| Error::file(&path, cause))?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(Error::Locked { folder: folder.into() }),
            Err(TryLockError::Error(cause)) => Err(Error::file(path, cause)),
        }
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread has just forked shares the descriptor.
        _ = self.0.unlock();
    }
}
