//! Keeps a second node out of a folder. Two nodes with the same keys would sign conflicting things.

use std::{io, path::Path};

use crate::error::Error;
use crate::files::{self, Access, File};

/// An exclusive lock on a node's folder. The system releases it if the process dies.
pub(super) struct FolderLock(Box<dyn File>);

impl FolderLock {
    pub fn acquire(folder: &Path) -> Result<Self, Error> {
        let path = folder.join("lock");
        let opened = files::system().open(&path, Access::UpdateOrCreate);
        let file = opened.map_err(|cause| Error::file(&path, cause))?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                Err(Error::Locked { folder: folder.into() })
            }
            Err(cause) => Err(Error::file(path, cause)),
        }
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        _ = self.0.unlock();
    }
}
