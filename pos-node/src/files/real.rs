//! The operating system's file system. No other module asks the system to sync anything.

use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::{ffi::OsString, path::Path};

use super::layer::{Access, File, FileSystem, Metadata};

pub(super) struct Real;

struct RealFile(fs::File);

impl FileSystem for Real {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let mut options = OpenOptions::new();
        options.read(true).write(access != Access::Read);
        match access {
            Access::Read | Access::Update => {}
            Access::UpdateOrCreate => _ = options.create(true),
            Access::Overwrite { mode } => _ = options.create(true).truncate(true).mode(mode),
        }
        Ok(Box::new(RealFile(options.open(path)?)))
    }

    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        let file = fs::File::open(path)?;
        // A buffer that had to grow would leave copies of a secret behind in memory.
        let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit) as usize);
        file.take(limit).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let metadata = fs::metadata(path)?;
        Ok(Metadata { is_folder: metadata.is_dir(), mode: metadata.permissions().mode() })
    }

    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn fsync_folder(&self, folder: &Path) -> io::Result<()> {
        fs::File::open(folder)?.sync_all()
    }
}

impl File for RealFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(bytes, offset)
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn fsync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn bypass_cache(&self) {
        // If the file system refuses direct writes, they go through the page cache, which is only slower.
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fcntl_setfl(&self.0, rustix::fs::OFlags::DIRECT);
    }

    fn try_lock(&self) -> io::Result<()> {
        Ok(self.0.try_lock()?)
    }

    fn unlock(&self) -> io::Result<()> {
        self.0.unlock()
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use rustix::fs::{CWD, Mode, mkfifoat};

    use super::*;

    /// Linux cannot sync a pipe, so a sync that succeeds on one has never reached the system.
    #[test]
    fn both_kinds_of_sync_reach_the_system() {
        let folder = tempfile::tempdir().unwrap();
        let pipe = folder.path().join("pipe");
        mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();
        // This end stays open, or opening the pipe only to read it would wait for a writer.
        let file = Real.open(&pipe, Access::Update).unwrap();
        assert_eq!(file.fsync().unwrap_err().kind(), io::ErrorKind::InvalidInput);
        assert_eq!(Real.fsync_folder(&pipe).unwrap_err().kind(), io::ErrorKind::InvalidInput);
    }
}
