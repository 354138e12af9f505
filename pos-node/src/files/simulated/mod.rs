//! A file system in memory, on which tests cut the power.
//!
//! While it is [mounted](Mount), every file that the thread opens is on it. It can keep a copy of its
//! [`Disk`] from before each change, so one run of a workload gives every moment at which the power
//! could fail. It has no links and no locks, and it enforces no modes.

mod disk;
mod tests;

use std::collections::BTreeSet;
use std::{cell::RefCell, ffi::OsString, io, panic::Location, path::Path, sync::Arc};

use parking_lot::Mutex;

use super::layer::{Access, File, FileSystem, Metadata};
pub(crate) use disk::{Cut, Disk};
use disk::{FileChange, Node};

/// The place in the source that asked for a sync.
pub(crate) type Site = &'static Location<'static>;

thread_local! {
    static MOUNTED: RefCell<Option<Simulated>> = const { RefCell::new(None) };
}

pub(super) fn mounted() -> Option<Simulated> {
    MOUNTED.with_borrow(Clone::clone)
}

/// Puts a disk in place of this thread's file system, until it is dropped.
pub(crate) struct Mount {
    system: Simulated,
    previous: Option<Simulated>,
}

/// The disk just before a change or a sync.
pub(crate) struct Moment {
    pub disk: Disk,
    /// Whether a sync comes next, so that as much as possible is still at stake.
    pub before_sync: bool,
}

#[derive(Clone)]
pub(super) struct Simulated(Arc<Mutex<State>>);

struct State {
    disk: Disk,
    /// It is `None` unless moments are being recorded.
    moments: Option<Vec<Moment>>,
    /// Syncs from here do nothing.
    skipped: Option<Site>,
    /// The sites that have asked for a sync.
    reached: BTreeSet<Site>,
    /// Whether every change fails, as if the process had ended.
    frozen: bool,
}

struct SimulatedFile {
    system: Simulated,
    file: usize,
}

impl Mount {
    pub fn new(disk: Disk) -> Self {
        Self::skipping(disk, None)
    }

    /// Syncs from the site `skipped` do nothing, as if that line had been deleted.
    pub fn skipping(disk: Disk, skipped: Option<Site>) -> Self {
        let state = State { disk, moments: None, skipped, reached: BTreeSet::new(), frozen: false };
        let system = Simulated(Arc::new(Mutex::new(state)));
        Self { previous: MOUNTED.replace(Some(system.clone())), system }
    }

    pub fn disk(&self) -> Disk {
        self.system.0.lock().disk.clone()
    }

    pub fn reached(&self) -> BTreeSet<Site> {
        self.system.0.lock().reached.clone()
    }

    /// Runs `work`, and also returns the moment before each change and sync that it made.
    pub fn record<T>(&self, work: impl FnOnce() -> T) -> (T, Vec<Moment>) {
        self.system.0.lock().moments = Some(Vec::new());
        let result = work();
        (result, self.system.0.lock().moments.take().unwrap())
    }

    /// A function that tells how many moments the recording that is then in progress has had.
    pub fn moments_recorded(&self) -> impl Fn() -> usize + Send + use<> {
        let system = self.system.clone();
        move || system.0.lock().moments.as_ref().map_or(0, Vec::len)
    }

    /// Makes every later change fail, so that nothing tidies the disk up as it is dropped.
    pub fn freeze(&self) {
        self.system.0.lock().frozen = true;
    }

    /// Cuts the power under `process`, drops it, and brings the power back.
    pub fn cut<T>(&self, cut: Cut, process: T) {
        let left = self.disk().after(cut);
        drop(process);
        self.system.0.lock().disk = left;
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        MOUNTED.set(self.previous.take());
    }
}

impl State {
    fn before(&mut self, before_sync: bool) -> io::Result<&mut Disk> {
        if self.frozen {
            return Err(io::Error::other("the process has ended"));
        }
        if let Some(moments) = &mut self.moments {
            moments.push(Moment { disk: self.disk.clone(), before_sync });
        }
        Ok(&mut self.disk)
    }

    fn before_change(&mut self) -> io::Result<&mut Disk> {
        self.before(false)
    }

    fn sync(&mut self, node: Node, site: Site) -> io::Result<()> {
        self.before(true)?;
        self.reached.insert(site);
        match node {
            _ if self.skipped == Some(site) => {}
            Node::File(file) => self.disk.file_mut(file).sync(),
            Node::Folder(folder) => self.disk.folder_mut(folder).sync(),
        }
        Ok(())
    }

    fn file(&self, path: &Path) -> io::Result<usize> {
        match self.disk.find(path)? {
            Node::File(file) => Ok(file),
            Node::Folder(_) => Err(io::ErrorKind::IsADirectory.into()),
        }
    }

    fn folder(&self, path: &Path) -> io::Result<usize> {
        match self.disk.find(path)? {
            Node::Folder(folder) => Ok(folder),
            Node::File(_) => Err(io::ErrorKind::NotADirectory.into()),
        }
    }

    /// Gives `path` to a file or folder that `make` adds to the disk.
    fn create(&mut self, path: &Path, make: impl FnOnce(&mut Disk) -> Node) -> io::Result<()> {
        let folder = self.folder(super::parent(path))?;
        let node = make(self.before_change()?);
        self.disk.folder_mut(folder).change(vec![(name(path), Some(node))]);
        Ok(())
    }
}

fn name(path: &Path) -> OsString {
    path.file_name().expect("the path ends in a name").into()
}

impl FileSystem for Simulated {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let mut state = self.0.lock();
        match (state.file(path), access) {
            (Ok(file), Access::Overwrite { .. }) => {
                state.before_change()?.file_mut(file).change(FileChange::Len(0));
            }
            (Err(cause), _) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
            (Err(_), Access::Overwrite { mode }) => {
                state.create(path, |disk| Node::File(disk.new_file(mode)))?;
            }
            (Err(_), Access::UpdateOrCreate) => {
                state.create(path, |disk| Node::File(disk.new_file(super::PUBLIC)))?;
            }
            _ => {}
        }
        Ok(Box::new(SimulatedFile { system: self.clone(), file: state.file(path)? }))
    }

    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        let file = self.open(path, Access::Read)?;
        let mut bytes = vec![0; file.len()?.min(limit) as usize];
        file.read_exact_at(&mut bytes, 0).map(|()| bytes)
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let state = self.0.lock();
        Ok(match state.disk.find(path)? {
            Node::File(file) => Metadata { is_folder: false, mode: state.disk.contents(file).mode },
            Node::Folder(_) => Metadata { is_folder: true, mode: 0o755 },
        })
    }

    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        let mut state = self.0.lock();
        let file = state.file(path)?;
        state.before_change()?.file_mut(file).current.mode = mode;
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        assert_eq!(super::parent(from), super::parent(to));
        let mut state = self.0.lock();
        let change = vec![(name(from), None), (name(to), Some(state.disk.find(from)?))];
        let folder = state.folder(super::parent(from))?;
        state.before_change()?.folder_mut(folder).change(change);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.file(path)?;
        let folder = state.folder(super::parent(path))?;
        state.before_change()?.folder_mut(folder).change(vec![(name(path), None)]);
        Ok(())
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.disk.find(path).is_ok() {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        state.create(path, |disk| Node::Folder(disk.new_folder()))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        let state = self.0.lock();
        Ok(state.disk.names(state.folder(folder)?).0.keys().rev().cloned().collect())
    }

    fn fsync_folder(&self, folder: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        let folder = state.folder(folder)?;
        state.sync(Node::Folder(folder), Location::caller())
    }
}

impl File for SimulatedFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.system.0.lock().disk.contents(self.file).len)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.system.0.lock().before_change()?.file_mut(self.file).change(FileChange::Len(len));
        Ok(())
    }

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        self.system.0.lock().disk.contents(self.file).read(bytes, offset)
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.system.0.lock().before_change()?.file_mut(self.file).write(bytes, offset);
        Ok(())
    }

    fn fsync(&self) -> io::Result<()> {
        self.system.0.lock().sync(Node::File(self.file), Location::caller())
    }

    fn bypass_cache(&self) {}

    fn try_lock(&self) -> io::Result<()> {
        Ok(())
    }

    fn unlock(&self) -> io::Result<()> {
        Ok(())
    }
}
