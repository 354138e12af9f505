//! The state of a simulated disk, and what a power cut can leave of it.
//!
//! It keeps only what POSIX promises. A file's bytes and length are durable once that file has been
//! synced, and a folder's names once that folder has been synced. Of the other changes a power cut
//! keeps any subset. Only two things are atomic: the write of one sector, and a rename.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::path::{Component, Path};
use std::{ffi::OsString, io, sync::Arc};

const SECTOR: usize = 512;
const ROOT: usize = 0;

/// It is cheap to clone, since clones share whatever neither has changed.
#[derive(Clone)]
pub(crate) struct Disk {
    /// Every file that was ever made, with or without a name.
    files: Vec<Arc<Durable<Contents>>>,
    folders: Vec<Arc<Durable<Names>>>,
}

/// What a power cut keeps of the changes that were not synced.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Cut {
    LoseAll,
    KeepAll,
    /// It keeps the changes to folders, and none to files.
    NamesOnly,
    /// It keeps the changes to files, and none to folders.
    DataOnly,
    /// It keeps names and lengths, so a file grows without its data.
    LengthsOnly,
    /// It keeps names and sectors, but no file grows or shrinks.
    NoLengths,
    /// It keeps the changes to files, but only the last change to each folder.
    LastName,
    /// It keeps names and lengths, and every second sector, starting with the first or the second.
    Tear {
        keep_first: bool,
    },
    /// It keeps each change by chance, drawn from this seed.
    Random(u64),
}

#[derive(Clone, Copy, Hash)]
pub(super) enum Node {
    File(usize),
    Folder(usize),
}

/// A file or a folder, both as a process sees it and as it is sure to be on the medium.
#[derive(Clone, Default)]
pub(super) struct Durable<T: Changeable> {
    pub current: T,
    synced: T,
    unsynced: Vec<T::Change>,
}

pub(super) trait Changeable: Clone + Default {
    /// The smallest part of a write that a power cut can keep or lose.
    type Change: Clone;
    fn apply(&mut self, change: &Self::Change);
}

#[derive(Clone, Default, Hash)]
pub(super) struct Contents {
    pub len: u64,
    pub mode: u32,
    /// The sectors by their numbers. Those that are missing are zeros.
    sectors: BTreeMap<u64, Arc<[u8; SECTOR]>>,
    /// Sectors that the file has given up. They stay on the medium.
    freed: Arc<Vec<Arc<[u8; SECTOR]>>>,
}

#[derive(Clone)]
pub(super) enum FileChange {
    Sector(u64, Arc<[u8; SECTOR]>),
    Len(u64),
}

#[derive(Clone, Default, Hash)]
pub(super) struct Names(pub BTreeMap<OsString, Node>);

impl Default for Disk {
    fn default() -> Self {
        Self { files: Vec::new(), folders: vec![Arc::default()] }
    }
}

impl Disk {
    /// The disk as it is when the power comes back.
    pub fn after(&self, cut: Cut) -> Self {
        let mut rng = fastrand::Rng::with_seed(if let Cut::Random(seed) = cut { seed } else { 0 });
        // Losing only a few changes, or nearly all, finds other faults than losing half does.
        let percent_kept = [10, 50, 90][rng.usize(..3)];
        let mut keeps_data = |change: &FileChange, _| match (cut, change) {
            (Cut::LoseAll | Cut::NamesOnly, _) => false,
            (Cut::Random(_), _) => rng.u8(..100) < percent_kept,
            (Cut::NoLengths, change) => matches!(change, FileChange::Sector(..)),
            (Cut::KeepAll | Cut::DataOnly | Cut::LastName, _) | (_, FileChange::Len(_)) => true,
            (Cut::LengthsOnly, _) => false,
            (Cut::Tear { keep_first }, FileChange::Sector(number, _)) => {
                number.is_multiple_of(2) == keep_first
            }
        };
        let files = self.files.iter().map(|file| file.after_cut(&mut keeps_data)).collect();
        let mut keeps_name = |_: &_, is_last| match cut {
            Cut::LastName => is_last,
            Cut::LoseAll | Cut::DataOnly => false,
            Cut::Random(_) => rng.bool(),
            _ => true,
        };
        let folders = self.folders.iter().map(|names| names.after_cut(&mut keeps_name)).collect();
        Self { files, folders }
    }

    /// Whether one sector holds these bytes anywhere, even in a file that was removed or cut short.
    pub fn holds(&self, bytes: &[u8]) -> bool {
        let contents = self.files.iter().flat_map(|file| [&file.current, &file.synced]);
        let mut sectors = contents.flat_map(|it| it.sectors.values().chain(it.freed.iter()));
        sectors.any(|sector| sector.windows(bytes.len()).any(|it| it[0] == bytes[0] && it == bytes))
    }

    pub(super) fn find(&self, path: &Path) -> io::Result<Node> {
        path.components().try_fold(Node::Folder(ROOT), |node, component| match (node, component) {
            (_, Component::RootDir | Component::CurDir) => Ok(node),
            (Node::Folder(folder), name) => {
                let found = self.names(folder).0.get(name.as_os_str());
                found.copied().ok_or(io::ErrorKind::NotFound.into())
            }
            (Node::File(_), _) => Err(io::ErrorKind::NotADirectory.into()),
        })
    }

    pub(super) fn contents(&self, file: usize) -> &Contents {
        &self.files[file].current
    }

    pub(super) fn names(&self, folder: usize) -> &Names {
        &self.folders[folder].current
    }

    pub(super) fn file_mut(&mut self, file: usize) -> &mut Durable<Contents> {
        Arc::make_mut(&mut self.files[file])
    }

    pub(super) fn folder_mut(&mut self, folder: usize) -> &mut Durable<Names> {
        Arc::make_mut(&mut self.folders[folder])
    }

    /// Makes an empty file that has no name yet.
    pub(super) fn new_file(&mut self, mode: u32) -> usize {
        self.files.push(Arc::new(Durable::synced(Contents { mode, ..Contents::default() })));
        self.files.len() - 1
    }

    /// Makes an empty folder that has no name yet.
    pub(super) fn new_folder(&mut self) -> usize {
        self.folders.push(Arc::default());
        self.folders.len() - 1
    }
}

/// It covers what a process sees, and how much of that is not synced.
impl Hash for Disk {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.files.iter().for_each(|file| (&file.current, file.unsynced.len()).hash(state));
        self.folders.iter().for_each(|names| (&names.current, names.unsynced.len()).hash(state));
    }
}

impl<T: Changeable> Durable<T> {
    fn synced(value: T) -> Self {
        Self { current: value.clone(), synced: value, unsynced: Vec::new() }
    }

    pub fn change(&mut self, change: T::Change) {
        self.current.apply(&change);
        self.unsynced.push(change);
    }

    pub fn sync(&mut self) {
        *self = Self::synced(std::mem::take(&mut self.current));
    }

    /// `keeps` is given each change that was not synced, and whether it is the last.
    fn after_cut(self: &Arc<Self>, mut keeps: impl FnMut(&T::Change, bool) -> bool) -> Arc<Self> {
        if self.unsynced.is_empty() {
            return self.clone();
        }
        let mut left = self.synced.clone();
        for (count, change) in (1..).zip(&self.unsynced) {
            if keeps(change, count == self.unsynced.len()) {
                left.apply(change);
            }
        }
        Arc::new(Self::synced(left))
    }
}

impl Durable<Contents> {
    pub fn write(&mut self, mut bytes: &[u8], mut offset: u64) {
        let end = offset + bytes.len() as u64;
        if end > self.current.len {
            self.change(FileChange::Len(end));
        }
        while !bytes.is_empty() {
            let number = offset / SECTOR as u64;
            let start = offset as usize % SECTOR;
            let (now, later) = bytes.split_at(bytes.len().min(SECTOR - start));
            let mut sector = *self.current.sector(number);
            sector[start..][..now.len()].copy_from_slice(now);
            self.change(FileChange::Sector(number, Arc::new(sector)));
            offset += now.len() as u64;
            bytes = later;
        }
    }
}

impl Contents {
    pub fn read(&self, mut bytes: &mut [u8], mut offset: u64) -> io::Result<()> {
        if offset + bytes.len() as u64 > self.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while !bytes.is_empty() {
            let start = offset as usize % SECTOR;
            let (now, later) = bytes.split_at_mut(bytes.len().min(SECTOR - start));
            now.copy_from_slice(&self.sector(offset / SECTOR as u64)[start..][..now.len()]);
            offset += now.len() as u64;
            bytes = later;
        }
        Ok(())
    }

    fn sector(&self, number: u64) -> &[u8; SECTOR] {
        self.sectors.get(&number).map_or(&[0; SECTOR], |sector| sector)
    }

    /// Frees the bytes from `offset` on, so that they read as zeros if the file grows again.
    fn free_from(&mut self, offset: u64) {
        let number = offset / SECTOR as u64;
        let kept = offset as usize % SECTOR;
        let mut last = [0; SECTOR];
        last[..kept].copy_from_slice(&self.sector(number)[..kept]);
        let first_freed = if last == *self.sector(number) { number + 1 } else { number };
        let freed = self.sectors.split_off(&first_freed);
        if !freed.is_empty() {
            Arc::make_mut(&mut self.freed).extend(freed.into_values());
            self.apply(&FileChange::Sector(number, Arc::new(last)));
        }
    }
}

impl Changeable for Contents {
    type Change = FileChange;

    fn apply(&mut self, change: &FileChange) {
        match change {
            FileChange::Sector(number, bytes) if **bytes == [0; SECTOR] => {
                self.sectors.remove(number);
            }
            FileChange::Sector(number, bytes) => _ = self.sectors.insert(*number, bytes.clone()),
            FileChange::Len(len) => {
                self.free_from(self.len.min(*len));
                self.len = *len;
            }
        }
    }
}

impl Changeable for Names {
    /// What each of these names now stands for. A rename changes two names at once.
    type Change = Vec<(OsString, Option<Node>)>;

    fn apply(&mut self, change: &Self::Change) {
        for (name, node) in change {
            match node {
                Some(node) => self.0.insert(name.clone(), *node),
                None => self.0.remove(name),
            };
        }
    }
}
